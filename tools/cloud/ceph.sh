# shellcheck shell=bash
# Ceph with cephx, for `up --ceph`: a monitor, a manager and one OSD in a file.
# CephFS is there once `ceph-mds` is started, and each `ceph-fuse` mounts it for one party.

CEPH=$CONSNAP_CLOUD/ceph
CEPH_FSID=c0c5c0c5-0000-4000-8000-000000000001
# The libvirt secret that holds the key of client.cinder, which Nova uses too
CEPH_SECRET=c0c5c0c5-0000-4000-8000-000000000002
CEPH_OSD=c0c5c0c5-0000-4000-8000-000000000003
CEPHFS=$CONSNAP_CLOUD/cephfs
CEPH_POOLS=(images volumes vms)

has_ceph() {
    [[ -d $CEPH ]]
}

# add_ceph_key NAME [DAEMON CAPABILITY]...
add_ceph_key() {
    local keyring=/etc/ceph/ceph.$1.keyring options=(--name "$1")
    while (($# > 1)); do
        options+=(--cap "$2" "$3")
        shift 2
    done
    step ceph ceph-authtool --create-keyring "$keyring" --gen-key "${options[@]}"
    cat "$keyring" >>"$CEPH/keyring"
}

configure_ceph() {
    local n pools
    mkdir "$ETC/ceph" "$CEPH"/{mon,mgr,mds,osd,no-modules} "$CEPHFS"
    mount --bind "$ETC/ceph" /etc/ceph
    for n in "${HOSTS[@]}"; do
        on_host "$n" mount --bind "$ETC/ceph" /etc/ceph
    done
    cat >/etc/ceph/ceph.conf <<END
[global]
fsid = $CEPH_FSID
mon_host = [v2:$CONTROLLER:3300,v1:$CONTROLLER:6789]
public_network = ${CONTROLLER%.*}.0/24
run_dir = /run/tmp
log_to_file = false
mon_cluster_log_to_file = false
auth_allow_insecure_global_id_reclaim = false
mon_allow_pool_size_one = true
mon_data_avail_crit = 1
paxos_propose_interval = 0.05
osd_pool_default_size = 1
osd_pool_default_pg_autoscale_mode = off
osd_crush_chooseleaf_type = 0

[mon]
mon_data = $CEPH/mon

[mgr]
mgr_data = $CEPH/mgr
keyring = /etc/ceph/ceph.mgr.a.keyring
# It is here only for the pools' sizes, which Nova and Cinder ask for.
mgr_module_path = $CEPH/no-modules
mgr_stats_period = 2

[mds]
mds_data = $CEPH/mds
keyring = /etc/ceph/ceph.mds.a.keyring

[osd]
osd_data = $CEPH/osd
keyring = /etc/ceph/ceph.osd.0.keyring
osd_memory_target = 1G
bluestore_block_create = true
bluestore_block_size = 40G
END
    pools=$(printf 'profile rbd pool=%s,' "${CEPH_POOLS[@]}")
    add_ceph_key mon. mon "allow *"
    add_ceph_key mgr.a mon "allow profile mgr" osd "allow *"
    add_ceph_key osd.0 mon "allow profile osd" mgr "allow profile osd" osd "allow *"
    add_ceph_key mds.a mon "allow profile mds" mgr "allow profile mds" osd "allow *" mds allow
    add_ceph_key client.admin mon "allow *" mgr "allow *" osd "allow *" mds "allow *"
    add_ceph_key client.consnap mon "allow r" mds "allow rw" osd "allow rw pool=fs-data"
    add_ceph_key client.glance mon "profile rbd" osd "profile rbd pool=images"
    add_ceph_key client.cinder mon "profile rbd" osd "${pools%,}"
}

start_ceph() {
    local pool
    step ceph ceph-mon --mkfs --id a --keyring "$CEPH/keyring"
    start_services ceph-mon
    launch ceph-mgr
    step ceph ceph osd create $CEPH_OSD
    step ceph ceph-osd --mkfs --id 0 --osd-uuid $CEPH_OSD
    launch ceph-osd
    for pool in "${CEPH_POOLS[@]}"; do
        step ceph ceph osd pool create "$pool" 4
    done
    await ceph-osd ceph-mgr
}

give_libvirt_the_ceph_key() {
    local n
    echo "<secret private='yes'><uuid>$CEPH_SECRET</uuid>
        <usage type='ceph'><name>client.cinder</name></usage></secret>" >"$CEPH/secret.xml"
    ceph-authtool --print-key --name client.cinder "$CEPH/keyring" | tr -d '\n' >"$CEPH/secret"
    for n in "${HOSTS[@]}"; do
        step ceph on_host "$n" virsh --connect qemu:///system \
            "secret-define $CEPH/secret.xml; secret-set-value $CEPH_SECRET --file $CEPH/secret"
    done
}

service_ceph_mon() {
    exec ceph-mon -d --id a
}

ready_ceph_mon() {
    listens 3300
}

service_ceph_mgr() {
    exec ceph-mgr -d --id a
}

ready_ceph_mgr() {
    [[ $(timeout 10 ceph df) == *"${CEPH_POOLS[-1]}"* ]]
}

service_ceph_osd() {
    exec ceph-osd -d --id 0
}

ready_ceph_osd() {
    timeout 10 rbd list "${CEPH_POOLS[-1]}"
}

service_ceph_mds() {
    if [[ $(ceph fs ls) != *consnap* ]]; then
        ceph osd pool create fs-metadata 4
        ceph osd pool create fs-data 4
        ceph fs new consnap fs-metadata fs-data
    fi
    exec ceph-mds -d --id a
}

ready_ceph_mds() {
    [[ $(timeout 10 ceph mds stat) == *up:active* ]]
}

# on_party [HOST] -- COMMAND...: without a host, on the controller.
on_party() {
    if [[ $1 == -- ]]; then "${@:2}"; else on_host "$1" "${@:3}"; fi
}

service_ceph_fuse() {
    local mount=(ceph-fuse -d --id consnap "$CEPHFS")
    on_party "$@" -- umount --lazy "$CEPHFS" 2>/dev/null || true
    (($#)) || exec "${mount[@]}"
    exec on_host "$1" "${mount[@]}"
}

ready_ceph_fuse() {
    on_party "$@" -- mountpoint --quiet "$CEPHFS"
}
