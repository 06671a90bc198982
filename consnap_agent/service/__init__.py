"""The agent as a service of a compute node, under a controller."""
