"""Delimited text, from its bytes to a table."""
