"""Instant restores: the guest runs first, and a fill loads its RAM and disks meanwhile."""
