"""The parts of a `Protection`."""
