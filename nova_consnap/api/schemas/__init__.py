"""JSON schemas of requests and replies, a file for each resource."""
