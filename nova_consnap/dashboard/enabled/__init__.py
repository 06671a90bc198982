"""To be copied into openstack_dashboard/local/enabled/."""
