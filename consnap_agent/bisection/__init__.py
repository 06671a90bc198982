"""Finding the point at which a guest broke, by trying points as throw-away clones."""
