"""Encryption at rest: a history's key, the keys that wrap it, and converting a clear store."""
