"""The work on the bytes of pages and clusters: in C where that was built, or else in Python."""
