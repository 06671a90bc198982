# shellcheck shell=bash
# Neutron, with Open vSwitch and its agent on each host. A project's network is a VLAN.
# The switch runs in user space, and so needs no kernel module.

NEUTRON_URL=http://$CONTROLLER:9696
OVSDB=unix:/run/openvswitch/db.sock

configure_neutron() {
    local n
    cat >"$ETC/neutron.conf" <<END
[DEFAULT]
core_plugin = ml2
transport_url = $TRANSPORT_URL
api_paste_config = $VENV/etc/neutron/api-paste.ini
state_path = /run/neutron
default_log_levels = neutron.service=DEBUG,amqp=WARN,stevedore=WARN,keystoneauth=WARN
rpc_response_timeout = 20
rpc_workers = 1
rpc_state_report_workers = 0
dhcp_agent_notification = false
send_events_interval = 1
agent_down_time = 600

$(database_section neutron)

$(authtoken_section)

$(rabbit_section)

[oslo_concurrency]
lock_path = /run/lock

[nova]
$(auth_options)

[ml2]
type_drivers = vlan
project_network_types = vlan
mechanism_drivers = openvswitch
extension_drivers = port_security

[ml2_type_vlan]
network_vlan_ranges = data:100:199

[securitygroup]
firewall_driver = noop

[agent]
root_helper = env
report_interval = 120
polling_interval = 1

[ovs]
datapath_type = netdev
bridge_mappings = data:br-data
ovsdb_connection = $OVSDB
END
    for n in "${HOSTS[@]}"; do
        mkdir "$CONSNAP_CLOUD/compute$n/run/openvswitch"
        ovsdb-tool create "$CONSNAP_CLOUD/compute$n/ovs.db"
    done
}

migrate_neutron() {
    step neutron-api neutron-db-manage --config-file "$ETC/neutron.conf" upgrade heads
}

service_neutron_api() {
    exec_wsgi 9696 neutron.wsgi.api --config-file "$ETC/neutron.conf"
}

ready_neutron_api() {
    answers "$NEUTRON_URL"
}

service_neutron_rpc() {
    exec neutron-rpc-server --config-file "$ETC/neutron.conf"
}

ready_neutron_rpc() {
    logged neutron-rpc "RpcWorker start finished"
}

service_ovsdb() {
    exec on_host "$1" ovsdb-server "$HOST_STATE/ovs.db" --remote="p$OVSDB"
}

# Without TSO the switch forgets that a guest left its checksums open, and TCP and UDP fail.
ready_ovsdb() {
    on_host "$1" ovs-vsctl --no-wait init \
        -- set Open_vSwitch . other_config:userspace-tso-enable=true \
        -- --may-exist add-br br-data -- set bridge br-data datapath_type=netdev \
        -- --may-exist add-port br-data data
}

# The switch rewrites all of a new tap's flags to add PROMISC, which can undo libvirt's UP.
keep_taps_up() {
    local name flags
    on_host "$1" ip -oneline monitor link | while read -r _ name flags _; do
        if [[ $name == tap* && $flags == *PROMISC* && $flags != *,UP* ]]; then
            on_host "$1" ip link set "${name%:}" up 2>/dev/null || true
        fi
    done
}

service_vswitchd() {
    keep_taps_up "$1" &
    exec on_host "$1" ovs-vswitchd "$OVSDB" --pidfile --disable-system
}

ready_vswitchd() {
    on_host "$1" ovs-ofctl show br-data
}

service_neutron_agent() {
    exec on_host "$1" neutron-openvswitch-agent --config-file "$ETC/neutron.conf"
}

ready_neutron_agent() {
    logged "neutron-agent$1" "Agent initialized successfully" &&
        [[ $(sql "SELECT 1 FROM neutron.agents WHERE host = 'compute$1'") ]]
}
