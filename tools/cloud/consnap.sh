# shellcheck shell=bash
# ConSnap in the cloud: the API, two controllers, and on each host an agent and the Nova driver.
# The hosts share one pool of stores.

# shellcheck source=devstack/lib/steps
. "$ROOT/devstack/lib/steps"

CONSNAP_PORT=8790
CONSNAP_URL=http://$CONTROLLER:$CONSNAP_PORT
CONSNAP_BIN=$ROOT/.venv/bin
CONSNAP_HANDOVER=/run/consnap/handover
EMULATOR=$CONSNAP_CLOUD/qemu-system-x86_64
COPIES=$CONSNAP_CLOUD/copies
# The agents' user, which only the cloud's hosts know
CONSNAP_UID=64790

# iniset FILE SECTION OPTION VALUE, as DevStack has it. oslo.config takes an option's last value.
iniset() {
    printf '\n[%s]\n%s = %s\n' "${@:2}" >>"$1"
}

configure_consnap_keys_and_buckets() {
    consnap_set_key_manager "$1" "$KEYSTONE_URL" service "$PASSWORD" service Default
    cat >>"$1" <<END

[copies]
targets = folder, s3, locked, swift

[target_s3]
url = s3://copies/cloud
retention = 2s:1h

[target_locked]
url = s3://locked/cloud
retention = 2s:1h
lock = 40s

[target_swift]
url = swift://containers/cloud?cloud=admin
retention = 2s:1h
END
}

configure_consnap_controller() {
    local n conf=$ETC/consnap.conf
    cat >"$conf" <<END
[DEFAULT]
transport_url = $TRANSPORT_URL

$(rabbit_section)

[database]
connection = $DATABASE_URL/consnap

[oslo_messaging_notifications]
driver = messagingv2
topics = consnap

[api]
request_rate = 100

[reclamation]
period = 10
lease = 10

[copies]
targets = folder
period = 2
allowed_lag = 20

[target_folder]
url = $COPIES
retention = 2s:1h
description = A folder that both hosts have
END
    install -d -o $CONSNAP_UID -m 700 "$COPIES"
    ! has_ceph || configure_consnap_keys_and_buckets "$conf"
    consnap_set_credentials "$conf" "$KEYSTONE_URL" service "$PASSWORD" service Default
    consnap_set_api "$conf" "$CONTROLLER" $CONSNAP_PORT 1
    for n in "${HOSTS[@]}"; do
        printf '[controller]\nhost = controller%s\nmetrics_port = %s\n' "$n" "$((9790 + n))" \
            >"$ETC/consnap-controller$n.conf"
    done
    create_database consnap
    step consnap-manage consnap_sync_database "$conf" "$CONSNAP_BIN"
}

configure_consnap_agents() {
    local n file folder rule conf=$ETC/consnap-agent.conf stores=$CONSNAP_CLOUD/stores
    cat >"$conf" <<END
[DEFAULT]
transport_url = $TRANSPORT_URL

$(rabbit_section)

[agent]
report_interval = 2
END
    "$ROOT/tests/guest/appliance.sh" >"$ETC/agent.env"
    printf '%s\n' "LIBGUESTFS_CACHEDIR=$HOST_STATE/consnap" \
        "OS_CLIENT_CONFIG_FILE=$ETC/clouds.yaml" >>"$ETC/agent.env"
    consnap_set_agent "$conf" "$CONSNAP_BIN" "$stores" "$HOST_STATE/consnap" $CONSNAP_HANDOVER
    { cat /etc/passwd && echo "consnap:*:$CONSNAP_UID:$CONSNAP_UID::/:/bin/false"; } >"$ETC/passwd"
    { cat /etc/group && echo "consnap:*:$CONSNAP_UID:"; } >"$ETC/group"
    # The rule that operators install, with this cloud's paths
    rule=$(grep -v '^#' "$ROOT/etc/sudoers.d/consnap")
    rule=${rule/\/opt\/consnap\/bin/"$CONSNAP_BIN"}
    install -m 440 /dev/stdin "$ETC/sudoers" <<END
Defaults !pam_acct_mgmt, !pam_session, !fqdn, !syslog, env_keep += PYTHONPYCACHEPREFIX
${rule/\/etc\/consnap\/consnap.conf/"$conf"}
END
    for n in "${HOSTS[@]}"; do
        folder=$CONSNAP_CLOUD/compute$n
        mkdir "$ETC/consnap-agent$n.conf.d"
        iniset "$ETC/consnap-agent$n.conf.d/host.conf" agent transfer_address "$(host_address "$n")"
        consnap_make_agent_folders $CONSNAP_UID root "$stores" "$folder"/consnap \
            "$folder$CONSNAP_HANDOVER"
        for file in passwd group sudoers; do
            on_host "$n" mount --bind "$ETC/$file" "/etc/$file"
        done
    done
}

configure_consnap_driver() {
    consnap_install_qemu "$CONSNAP_BIN" "$EMULATOR"
    step consnap-install-driver \
        consnap_install_driver "$VENV/bin" "$NOVA_CONF_DIR/consnap.conf" "$EMULATOR" $CONSNAP_HANDOVER
    consnap_install_nova_policy "$NOVA_CONF_DIR"
}

consnap_configure() {
    configure_consnap_controller
    configure_consnap_agents
    configure_consnap_driver
}

consnap_start() {
    echo "Starting ConSnap" >&2
    launch consnap-api "${HOSTS[@]/#/consnap-controller}" "${HOSTS[@]/#/consnap-agent}"
    add_to_catalog consnap "$CONSNAP_SERVICE_TYPE" "$CONSNAP_URL"
    await "${HOSTS[@]/#/consnap-controller}" consnap-api "${HOSTS[@]/#/consnap-agent}"
}

service_consnap_api() {
    exec "$CONSNAP_BIN/consnap-api" --config-file "$ETC/consnap.conf"
}

ready_consnap_api() {
    answers "$CONSNAP_URL"
}

service_consnap_controller() {
    exec "$CONSNAP_BIN/consnap-controller" --config-file "$ETC/consnap.conf" \
        --config-file "$ETC/consnap-controller$1.conf"
}

ready_consnap_controller() {
    logged "consnap-controller$1" Started
}

# Its one capability lets it read a checkout that is in someone's home.
service_consnap_agent() {
    local variables
    mapfile -t variables <"$ETC/agent.env"
    export "${variables[@]?}"
    chown $CONSNAP_UID "$CONSNAP_CLOUD/compute$1/run/libvirt/libvirt-sock"
    HOME=$HOST_STATE/consnap exec on_host "$1" \
        setpriv --reuid $CONSNAP_UID --regid $CONSNAP_UID --clear-groups \
        --inh-caps +dac_read_search --ambient-caps +dac_read_search \
        "$CONSNAP_BIN/consnap-agent" --config-file "$ETC/consnap-agent.conf" \
        --config-dir "$ETC/consnap-agent$1.conf.d"
}

ready_consnap_agent() {
    logged "consnap-agent$1" "Started"
}
