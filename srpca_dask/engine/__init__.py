"""Broadcast, map, reduce, stop: one loop for every method, on threads or on a cluster."""
