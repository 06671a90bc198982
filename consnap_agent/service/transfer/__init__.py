"""Sending a point to a host that does not share its pool, or one of its disks to a controller."""
