"""From a table to rows of ratings: it has a row for each rating, or for each user."""
