"""Bringing a point back."""
