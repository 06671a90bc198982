"""The keys of a cloud's stores, on a compute node."""
