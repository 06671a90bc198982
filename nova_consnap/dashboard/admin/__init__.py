"""Admin → Compute → Continuous Protection."""
