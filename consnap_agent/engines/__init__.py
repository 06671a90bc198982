"""Engines freeze an instant of a VM and hand over what has changed."""
