"""Tables of any format: what their columns are called, hold and mean."""
