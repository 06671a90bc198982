"""The `consnap` command."""
