"""Filling the holes of dense matrices. See docs/completion.md."""
