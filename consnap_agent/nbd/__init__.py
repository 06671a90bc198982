"""A point's disks over NBD. nbdkit speaks the protocol, and asks this process for the bytes."""
