# shellcheck shell=bash
# ConSnap in the cloud: the API, two controllers, and on each host an agent and the Nova driver.
# The hosts share one pool of stores.

CONSNAP_URL=http://$CONTROLLER:8790
CONSNAP_BIN=$ROOT/.venv/bin
# The agents' user, which only the cloud's hosts know
CONSNAP_UID=64790

configure_consnap_controller() {
    cat >"$ETC/consnap.conf" <<END
[DEFAULT]
transport_url = $TRANSPORT_URL

$(rabbit_section)

[database]
connection = $DATABASE_URL/consnap

$(authtoken_section)

[nova]
$(auth_options)

[oslo_messaging_notifications]
driver = messagingv2
topics = consnap

[api]
bind_host = $CONTROLLER
workers = 1
request_rate = 100

[reclamation]
period = 10
lease = 10
END
    local n
    for n in "${HOSTS[@]}"; do
        printf '[controller]\nhost = controller%s\nmetrics_port = %s\n' "$n" "$((9790 + n))" \
            >"$ETC/consnap-controller$n.conf"
    done
    create_database consnap
    step consnap-manage "$CONSNAP_BIN/consnap-manage" --config-file "$ETC/consnap.conf" db sync
}

configure_consnap_agents() {
    local n file folder helper=$CONSNAP_BIN/privsep-helper
    local options="--config-file $ETC/consnap-agent.conf"
    local context="--privsep_context consnap_agent.service.privileged.context"
    cat >"$ETC/consnap-agent.conf" <<END
[DEFAULT]
transport_url = $TRANSPORT_URL

$(rabbit_section)

[agent]
store_root = $CONSNAP_CLOUD/stores
state_dir = $HOST_STATE/consnap
report_interval = 2

[agent_privsep]
helper_command = sudo --non-interactive $helper $options
END
    { cat /etc/passwd && echo "consnap:*:$CONSNAP_UID:$CONSNAP_UID::/:/bin/false"; } >"$ETC/passwd"
    { cat /etc/group && echo "consnap:*:$CONSNAP_UID:"; } >"$ETC/group"
    install -m 440 /dev/stdin "$ETC/sudoers" <<END
Defaults !pam_acct_mgmt, !pam_session, !fqdn, !syslog, env_keep += PYTHONPYCACHEPREFIX
consnap ALL = (root) NOPASSWD: $helper ^$options $context --privsep_sock_path [^ ]+\$
END
    install -d -o $CONSNAP_UID -m 700 "$CONSNAP_CLOUD/stores"
    for n in "${HOSTS[@]}"; do
        folder=$CONSNAP_CLOUD/compute$n
        mkdir "$ETC/consnap-agent$n.conf.d"
        install -d -o $CONSNAP_UID -m 750 "$folder/consnap" "$folder/run/consnap"
        for file in passwd group sudoers; do
            on_host "$n" mount --bind "$ETC/$file" "/etc/$file"
        done
    done
}

configure_consnap_driver() {
    # QEMU's user may not be able to reach the cache.
    install "${CONSNAP_QEMU:-$("$ROOT/kvm_patches/build.sh")}" "$CONSNAP_CLOUD/qemu-system-x86_64"
    step consnap-install-driver "$VENV/bin/consnap-install-driver"
    cat >"$NOVA_CONF_DIR/consnap.conf" <<END
[DEFAULT]
compute_driver = consnap.Driver

[consnap]
emulator = $CONSNAP_CLOUD/qemu-system-x86_64

[oslo_policy]
policy_file = $ROOT/etc/nova-policy.yaml
END
}

consnap_configure() {
    configure_consnap_controller
    configure_consnap_agents
    configure_consnap_driver
}

consnap_start() {
    echo "Starting ConSnap" >&2
    launch consnap-api "${HOSTS[@]/#/consnap-controller}" "${HOSTS[@]/#/consnap-agent}"
    add_to_catalog consnap continuous-protection "$CONSNAP_URL"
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
