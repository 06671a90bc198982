"""A cloud's copies, on a compute node: making them, and reading them."""
