"""The controller: what is wanted, what is reported, and closing the gap."""
