"""The places that hold a copy's objects."""
