"""Times as people type them, and as logs and tools print them."""
