"""Monitors carry QMP commands and file descriptors to a QEMU."""
