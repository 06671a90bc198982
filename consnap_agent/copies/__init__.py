"""Copies of a store, in a folder, S3 or Swift. docs/copy-format.md describes them."""
