"""The maths of each method: what a shard returns, and how the sums give the next P."""
