"""Checks of a host, each of which tries the real thing."""
