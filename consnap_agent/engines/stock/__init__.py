"""The engine for an unpatched QEMU. docs/stock-engine.md describes it."""

# Starts the name of all that the engine makes in QEMU: jobs, nodes, bitmaps and notes
PREFIX = "consnap-"
