"""The patched QEMU as the system sees it: where it comes from, and its package."""
