# shellcheck shell=bash
# What the OpenStack services have in common.

# Every user's password. Only root can enter the cloud, but any local user can reach its Horizon.
PASSWORD=secret
KEYSTONE_URL=http://$CONTROLLER:5000/v3

# The keystoneauth options of the service user
auth_options() {
    cat <<END
auth_type = password
auth_url = $KEYSTONE_URL
username = service
password = $PASSWORD
user_domain_id = default
project_name = service
project_domain_id = default
END
}

authtoken_section() {
    cat <<END
[keystone_authtoken]
$(auth_options)
www_authenticate_uri = $KEYSTONE_URL
service_token_roles = service
service_token_roles_required = true
END
}

# database_section DATABASE [SECTION]
database_section() {
    cat <<END
[${2:-database}]
connection = $DATABASE_URL/$1
max_retries = -1
retry_interval = 1
db_max_retry_interval = 1
END
}

# Reconnects each second, where the default backs off to 30 s.
rabbit_section() {
    cat <<END
[oslo_messaging_rabbit]
kombu_reconnect_delay = 0.2
rabbit_retry_interval = 1
rabbit_retry_backoff = 0
rabbit_interval_max = 1
END
}

# exec_wsgi PORT MODULE [ARGUMENT...]
exec_wsgi() {
    exec python "$PARTS/serve.py" "$CONTROLLER:$1" "${@:2}"
}

populate() {
    python "$PARTS/populate.py" "$@"
}

# add_to_catalog NAME TYPE URL
add_to_catalog() {
    step populate populate service "$@"
}
