"""Top-N lists by ID: making them, scoring them, and similar items."""
