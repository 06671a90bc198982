"""ConSnap as an OpenStack service."""
