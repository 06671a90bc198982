"""The Python client, and the plugin for the `openstack` command."""
