"""Telling formats apart, and reading those that are not delimited text."""
