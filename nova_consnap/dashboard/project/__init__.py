"""Project → Compute → Continuous Protection."""
