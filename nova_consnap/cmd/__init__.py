"""The commands of the cloud side."""
