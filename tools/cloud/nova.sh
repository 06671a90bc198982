# shellcheck shell=bash
# Nova. Each of its services reads nova.conf, and then the *.conf files in $NOVA_CONF_DIR.

NOVA_URL=http://$CONTROLLER:8774/v2.1
NOVA_CONF_DIR=$ETC/nova.conf.d
NOVA_OPTIONS=(--config-file "$ETC/nova.conf" --config-file "$ETC/nova-controller.conf"
    --config-dir "$NOVA_CONF_DIR")
SERVICE_DOWN_TIME=15
# Only a debug message of nova.service tells that a service takes calls.
NOVA_STARTED="Join ServiceGroup membership"

configure_nova() {
    local n privsep="helper_command = $VENV/bin/privsep-helper --config-file $ETC/nova.conf"
    mkdir "$NOVA_CONF_DIR"
    cat >"$ETC/nova.conf" <<END
[DEFAULT]
transport_url = $TRANSPORT_URL
state_path = $HOST_STATE/nova
default_log_levels = nova.service=DEBUG,amqp=WARN,stevedore=WARN,keystoneauth=WARN
compute_driver = libvirt.LibvirtDriver
allow_resize_to_same_host = true
initial_cpu_allocation_ratio = 16
initial_ram_allocation_ratio = 2
initial_disk_allocation_ratio = 100
reserved_host_memory_mb = 0
# The test guest does not hear the power button.
shutdown_timeout = 1
graceful_shutdown_timeout = 25
manager_shutdown_timeout = 15
vif_plugging_timeout = 60
# A heartbeat that a restart of RabbitMQ loses holds up the next for this long.
rpc_response_timeout = 20
report_interval = 4
service_down_time = $SERVICE_DOWN_TIME
periodic_fuzzy_delay = 0
sync_power_state_interval = 10
update_resources_interval = 600
heal_instance_info_cache_interval = -1
scheduler_instance_sync_interval = -1

$(rabbit_section)

[oslo_concurrency]
lock_path = /run/lock

[notifications]
notification_format = versioned

[service_user]
send_service_user_token = true
$(auth_options)

[placement]
$(auth_options)

[neutron]
$(auth_options)

[workarounds]
# In a live migration, the inspection takes a Linux kernel for a disk with a damaged MBR.
disable_deep_image_inspection = true

[compute]
# Neutron sees a port on the new host only once QEMU runs there.
live_migration_wait_for_vif_plug = false

[vnc]
enabled = false

[libvirt]
virt_type = qemu
cpu_mode = none
snapshot_image_format = qcow2
live_migration_uri = qemu+unix:///system?socket=$CONSNAP_CLOUD/%s/libvirt-sock

[os_vif_ovs]
ovsdb_connection = $OVSDB

[nova_sys_admin]
$privsep

[privsep_osbrick]
$privsep

[vif_plug_ovs_privileged]
$privsep
END
    ! has_ceph || cat >>"$ETC/nova.conf" <<END

[cinder]
catalog_info = block-storage::publicURL
$(auth_options)

[libvirt]
images_type = rbd
images_rbd_pool = vms
images_rbd_ceph_conf = /etc/ceph/ceph.conf
rbd_user = cinder
rbd_secret_uuid = $CEPH_SECRET
snapshot_image_format = raw
hw_disk_discard = unmap
disk_cachemodes = network=writeback
swtpm_enabled = true
swtpm_user = tss
swtpm_group = tss

[barbican]
auth_endpoint = $KEYSTONE_URL
END
    cat >"$ETC/nova-controller.conf" <<END
[DEFAULT]
my_ip = $CONTROLLER

$(database_section nova)

$(database_section nova_api api_database)

$(authtoken_section)

[conductor]
workers = 1

[scheduler]
workers = 1

[quota]
instances = -1
cores = -1
END
    for n in "${HOSTS[@]}"; do
        mkdir -p "$CONSNAP_CLOUD/compute$n/nova/instances"
        printf '[DEFAULT]\nmy_ip = %s\n' "$(host_address "$n")" >"$ETC/nova-compute$n.conf"
    done
}

nova_manage() {
    nova-manage "${NOVA_OPTIONS[@]}" "$@"
}

migrate_nova() {
    create_database nova_api
    create_database nova_cell0
    step nova-manage nova_manage api_db sync
    step nova-manage nova_manage cell_v2 map_cell0
    step nova-manage nova_manage cell_v2 create_cell --name cell1
    step nova-manage nova_manage db sync
}

service_nova_api() {
    OS_NOVA_CONFIG_DIR=$VENV/etc/nova exec_wsgi 8774 nova.wsgi.osapi_compute "${NOVA_OPTIONS[@]}"
}

ready_nova_api() {
    answers "${NOVA_URL%/*}"
}

service_nova_conductor() {
    exec nova-conductor "${NOVA_OPTIONS[@]}"
}

ready_nova_conductor() {
    logged nova-conductor "$NOVA_STARTED"
}

service_nova_scheduler() {
    exec nova-scheduler "${NOVA_OPTIONS[@]}"
}

ready_nova_scheduler() {
    logged nova-scheduler "$NOVA_STARTED"
}

# As in Kolla's containers, it does not see the patched QEMU that libvirt runs.
service_nova_compute() {
    # shellcheck disable=SC2016
    PATH=$PARTS/remote:$PATH exec on_host "$1" unshare --mount sh -c \
        '{ [ ! -e "$0" ] || mount --bind /dev/null "$0"; } && exec "$@"' "$EMULATOR" \
        python "$PARTS/nova_compute.py" --config-file "$ETC/nova.conf" \
        --config-file "$ETC/nova-compute$1.conf" --config-dir "$NOVA_CONF_DIR"
}

# After a long absence, the scheduler shuns a host until its first heartbeat.
ready_nova_compute() {
    logged "nova-compute$1" "$NOVA_STARTED" &&
        seen_since "$1" $((EPOCHSECONDS - SERVICE_DOWN_TIME + 6))
}

# seen_since HOST TIME: has Nova heard from the host since this Unix time?
seen_since() {
    [[ $(sql "SELECT 1 FROM nova.services WHERE host = 'compute$1' AND NOT deleted
        AND COALESCE(last_seen_up, created_at) > '$(date -u -d "@$2" '+%F %T')'") ]]
}

# await_heartbeats NAME...: if these services have just mended the path of the hosts'
# heartbeats, wait for the next ones. No server can be booted until then.
await_heartbeats() {
    local path=(mariadb rabbitmq nova-conductor) name mended=false n now=$EPOCHSECONDS
    for name in "${path[@]}"; do
        is_running "$name" || return 0
        [[ " $* " != *" $name "* ]] || mended=true
    done
    $mended || return 0
    for n in "${HOSTS[@]}"; do
        is_running "nova-compute$n" || continue
        await_check "nova-compute$n" seen_since "$n" "$now"
    done
}
