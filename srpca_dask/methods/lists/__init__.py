"""Top-N lists by position: the signals, their blend, and the picking of a list."""
