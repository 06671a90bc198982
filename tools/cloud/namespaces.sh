# shellcheck shell=bash
# The cloud's namespaces, which are the controller's, and within them those of each compute host.
#
# A host needs a network of its own, for a migrating server's tap device has the same name on
# both. The addresses are from the range kept for documentation, and there is no default route.

HOSTS=(1 2)
CONTROLLER=192.0.2.10
# Each host finds its own folder, $CONSNAP_CLOUD/computeN, here: migration needs equal paths.
HOST_STATE=$CONSNAP_CLOUD/host
FIRST_PROCESS_NAME="consnap-cloud $CONSNAP_CLOUD"

host_address() {
    echo "192.0.2.1$1"
}

# The name tells the first process from a stranger that has come by its id.
is_first_process() {
    local name
    { read -r -d '' name <"/proc/$1/cmdline"; } 2>/dev/null && [[ $name == "$FIRST_PROCESS_NAME" ]]
}

is_inside() {
    is_first_process 1
}

first_process() {
    local pid=1
    is_inside || { read -r pid <"$CONSNAP_CLOUD/first-pid"; } 2>/dev/null || return
    is_first_process "$pid" && echo "$pid"
}

make_namespaces() {
    local parent pid tries
    # The first process only reaps orphans. When it ends, the kernel ends all the others.
    # shellcheck disable=SC2016
    setsid env -C / unshare --net --mount --uts --pid --fork --mount-proc \
        bash -c 'exec -a "$0" bash -c "while :; do sleep infinity; done"' "$FIRST_PROCESS_NAME" \
        </dev/null &>>"$CONSNAP_CLOUD/log/namespaces.log" &
    parent=$!
    disown
    for ((tries = 0; tries < 200; tries++)); do
        if pid=$(pgrep --parent "$parent") && is_first_process "$pid"; then
            echo "$pid" >"$CONSNAP_CLOUD/first-pid"
            return
        fi
        sleep 0.05
    done
    fail namespaces "could not be made"
}

end_namespaces() {
    local pid
    pid=$(first_process) || return 0
    kill -KILL "$pid"
    # It stays until the last of the others has gone.
    while [[ $(ps -o state= -p "$pid") == [^Z] ]]; do
        sleep 0.05
    done
}

# enter COMMAND...: replace this shell with a command on the controller.
enter() {
    local pid namespaces=(--net --mount --uts)
    pid=$(first_process) || die "no cloud is up in $CONSNAP_CLOUD; start one with: $0 up"
    is_inside || namespaces+=(--pid)
    # No proxy can be reached from inside.
    unset {http,https,all}_proxy {HTTP,HTTPS,ALL}_PROXY
    # Bytecode makes each start several times as fast. Root's is kept out of the work tree.
    unset PYTHONDONTWRITEBYTECODE
    export PYTHONPYCACHEPREFIX=$CONSNAP_CACHE/cloud/bytecode
    export PATH=$VENV/bin:$PARTS/bin:$PATH
    export OS_CLIENT_CONFIG_FILE=$ETC/clouds.yaml OS_CLOUD=${OS_CLOUD:-alice}
    export AWS_CONFIG_FILE=$ETC/aws.conf AWS_EC2_METADATA_DISABLED=true
    export VIRSH_DEFAULT_CONNECT_URI="qemu+unix:///system?socket=$CONSNAP_CLOUD/compute1/libvirt-sock"
    exec nsenter --target "$pid" "${namespaces[@]}" env -C "$PWD" "$@"
}

set_up_network() {
    local n
    hostname controller
    mount -t tmpfs -o mode=755 run /run
    # Unmounted rather than covered, or libvirt would seek the machine's cgroups in it.
    umount --lazy /sys
    mount -t sysfs sysfs /sys
    mkdir -m 1777 /run/tmp /run/lock
    printf '%s\n' "127.0.0.1 localhost" "$CONTROLLER controller" >"$ETC/hosts"
    mount --bind "$ETC/hosts" /etc/hosts
    mkdir "$HOST_STATE"

    ip link set lo up
    ip link add management up type bridge
    ip address add "$CONTROLLER/24" dev management
    for n in "${HOSTS[@]}"; do
        make_host "$n"
    done
    # The cable that carries the projects' VLANs
    on_host 1 ip link add data type veth peer name data netns "$(<"$CONSNAP_CLOUD/compute2/pid")"
    for n in "${HOSTS[@]}"; do
        on_host "$n" ip link set data up
    done
}

make_host() {
    local n=$1 folder=$CONSNAP_CLOUD/compute$1 pid
    mkdir -p "$folder/run"
    mkdir -m 1777 "$folder"/run/{tmp,lock}
    echo "$(host_address "$n") compute$n" >>"$ETC/hosts"
    # This process holds the namespaces, and tells its id only once it is in them.
    read -r pid < <(setsid env -C / unshare --net --mount --uts \
        sh -c 'echo $$ && exec sleep infinity >/dev/null 2>&1' </dev/null)
    echo "$pid" >"$folder/pid"

    ip link add "compute$n" up master management type veth peer name eth0 netns "$pid"
    on_host "$n" hostname "compute$n"
    on_host "$n" mount --bind "$folder" "$HOST_STATE"
    on_host "$n" mount --bind "$folder/run" /run
    on_host "$n" mount -t sysfs sysfs /sys
    on_host "$n" ip -batch - <<END
link set lo up
link set eth0 up
address add $(host_address "$n")/24 dev eth0
END
}
