"""A point's single files. Only a throw-away VM, the *appliance*, parses its file systems."""
