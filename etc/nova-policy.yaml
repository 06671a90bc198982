# For Nova's policy file. A server that is restored from a point must be made on a host that has
# the point, so ConSnap names the host, with its service token beside the tenant's.
"compute:servers:create:requested_destination": "rule:context_is_admin or service_roles:service"
