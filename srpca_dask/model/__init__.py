"""A fitted model by ID: fitting, predicting, scoring and saving."""
