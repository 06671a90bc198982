# shellcheck shell=bash
# Cinder, on Ceph.

CINDER_URL=http://$CONTROLLER:8776/v3
CINDER_OPTIONS=(--config-file "$ETC/cinder.conf")

configure_cinder() {
    mkdir "$CONSNAP_CLOUD/cinder"
    cat >"$ETC/cinder.conf" <<END
[DEFAULT]
transport_url = $TRANSPORT_URL
state_path = $CONSNAP_CLOUD/cinder
api_paste_config = $VENV/etc/cinder/api-paste.ini
enabled_backends = ceph
quota_volumes = 100
quota_gigabytes = 10000
report_interval = 4
periodic_fuzzy_delay = 0
scheduler_driver_init_wait_time = 1
rpc_response_timeout = 20

$(rabbit_section)

$(database_section cinder)

$(authtoken_section)

[oslo_concurrency]
lock_path = /run/lock

[cinder_sys_admin]
helper_command = $VENV/bin/privsep-helper --config-file $ETC/cinder.conf

[service_user]
send_service_user_token = true
$(auth_options)

[nova]
$(auth_options)

[barbican]
auth_endpoint = $KEYSTONE_URL

[ceph]
volume_driver = cinder.volume.drivers.rbd.RBDDriver
rbd_ceph_conf = /etc/ceph/ceph.conf
rbd_pool = volumes
rbd_user = cinder
rbd_secret_uuid = $CEPH_SECRET
max_over_subscription_ratio = 1000
END
}

migrate_cinder() {
    step cinder-manage cinder-manage "${CINDER_OPTIONS[@]}" db sync
}

service_cinder_api() {
    exec_wsgi 8776 cinder.wsgi.api "${CINDER_OPTIONS[@]}"
}

ready_cinder_api() {
    answers "${CINDER_URL%/*}"
}

service_cinder_scheduler() {
    exec cinder-scheduler "${CINDER_OPTIONS[@]}"
}

ready_cinder_scheduler() {
    logged cinder-scheduler "Starting cinder-scheduler"
}

service_cinder_volume() {
    exec cinder-volume "${CINDER_OPTIONS[@]}"
}

ready_cinder_volume() {
    logged cinder-volume "Driver post RPC initialization completed"
}
