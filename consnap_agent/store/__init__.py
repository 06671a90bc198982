"""One VM's history. docs/store-format.md describes the files."""
