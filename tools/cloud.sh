#!/bin/bash
# Runs a real OpenStack with ConSnap and two compute hosts on this machine, cut off from its network.
set -euo pipefail

usage() {
    cat >&2 <<END
Usage: cloud.sh up               start a new cloud, installing what it needs
       cloud.sh up --ceph        the same with Cinder, Barbican, S3 and Swift, and all disks in Ceph
       cloud.sh down             end the cloud and remove its state
       cloud.sh run COMMAND...   run a command inside, such as: openstack server list
       cloud.sh start NAME...    start services, and wait until they answer
       cloud.sh stop NAME...     end services with SIGTERM
       cloud.sh kill NAME...     end services with SIGKILL

CONSNAP_CLOUD is the state folder (now $CONSNAP_CLOUD).
END
    exit 2
}

die() {
    echo "cloud.sh: $*" >&2
    exit 1
}

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
SELF=$ROOT/tools/cloud.sh
PARTS=$ROOT/tools/cloud
VENV=$ROOT/.venv-cloud
CONSNAP_CLOUD=$(realpath -m "${CONSNAP_CLOUD:-/var/tmp/consnap-cloud}")
ETC=$CONSNAP_CLOUD/etc
# shellcheck source=kvm_patches/private-apt.sh
. "$ROOT/kvm_patches/private-apt.sh"
export CONSNAP_CLOUD CONSNAP_CACHE
PATH=$PATH:/usr/sbin:/sbin

# shellcheck source=tools/cloud/install.sh
. "$PARTS/install.sh"
# shellcheck source=tools/cloud/namespaces.sh
. "$PARTS/namespaces.sh"
# shellcheck source=tools/cloud/processes.sh
. "$PARTS/processes.sh"
# shellcheck source=tools/cloud/mariadb.sh
. "$PARTS/mariadb.sh"
# shellcheck source=tools/cloud/rabbitmq.sh
. "$PARTS/rabbitmq.sh"
# shellcheck source=tools/cloud/openstack.sh
. "$PARTS/openstack.sh"
# shellcheck source=tools/cloud/keystone.sh
. "$PARTS/keystone.sh"
# shellcheck source=tools/cloud/placement.sh
. "$PARTS/placement.sh"
# shellcheck source=tools/cloud/glance.sh
. "$PARTS/glance.sh"
# shellcheck source=tools/cloud/ceph.sh
. "$PARTS/ceph.sh"
# shellcheck source=tools/cloud/radosgw.sh
. "$PARTS/radosgw.sh"
# shellcheck source=tools/cloud/cinder.sh
. "$PARTS/cinder.sh"
# shellcheck source=tools/cloud/barbican.sh
. "$PARTS/barbican.sh"
# shellcheck source=tools/cloud/neutron.sh
. "$PARTS/neutron.sh"
# shellcheck source=tools/cloud/libvirt.sh
. "$PARTS/libvirt.sh"
# shellcheck source=tools/cloud/nova.sh
. "$PARTS/nova.sh"
# shellcheck source=tools/cloud/consnap.sh
. "$PARTS/consnap.sh"
# shellcheck source=tools/cloud/horizon.sh
. "$PARTS/horizon.sh"

become_root() {
    [[ $EUID == 0 ]] && return
    local kept
    kept=$(compgen -e | grep -E '^(CI$|CONSNAP_|OS_)' | paste -sd,)
    exec sudo --preserve-env="$kept" "$SELF" "$@"
}

# Takes the state folder for this process, making it if need be.
lock_state() {
    if [[ -e $CONSNAP_CLOUD && ! -e $CONSNAP_CLOUD/.consnap-cloud ]]; then
        [[ -d $CONSNAP_CLOUD && -z $(ls -A "$CONSNAP_CLOUD") ]] ||
            die "$CONSNAP_CLOUD is not a cloud's folder; set CONSNAP_CLOUD to a new one"
    fi
    mkdir -p "$CONSNAP_CLOUD"
    # Root will run what this folder holds, and anyone can make one in /var/tmp.
    [[ $(stat -c %u "$CONSNAP_CLOUD") =~ ^(0|${SUDO_UID:-0})$ ]] ||
        die "$CONSNAP_CLOUD belongs to another user"
    exec 8<"$CONSNAP_CLOUD"
    flock 8
    touch "$CONSNAP_CLOUD/.consnap-cloud"
}

wipe_state() {
    find "$CONSNAP_CLOUD" -xdev -mindepth 1 ! -name .consnap-cloud -delete
}

is_up() {
    [[ -e $CONSNAP_CLOUD/ready ]] && first_process >/dev/null
}

how_to_use() {
    local cloud=$0
    [[ $CONSNAP_CLOUD == /var/tmp/consnap-cloud ]] || cloud="CONSNAP_CLOUD=$CONSNAP_CLOUD $0"
    cat <<END
  $cloud run openstack server create --image guest --flavor small --network private --wait one
  $cloud run bash
  $cloud down
OS_CLOUD chooses the user: alice (the default), alice-reader, bob or admin.
Horizon is at $(<"$HORIZON/url") for the same users, with the password '$PASSWORD'.
The logs are in $CONSNAP_CLOUD/log.
END
}

up() {
    if ! is_up; then
        install_all
        CONSNAP_GUEST=${CONSNAP_GUEST:-$("$ROOT/tests/guest/build.sh")}
        export CONSNAP_GUEST
    fi
    become_root _up "$@"
    up_as_root "$@"
}

up_as_root() {
    umask 022
    lock_state
    if is_up; then
        (($# == 0)) || has_ceph || die "a cloud without Ceph is up; end it first with: $0 down"
        echo "The cloud is up already."
    else
        end_namespaces
        wipe_state
        chmod 755 "$CONSNAP_CLOUD"
        setpriv --reuid libvirt-qemu --regid kvm --clear-groups test -x "$CONSNAP_CLOUD" ||
            die "QEMU's user, libvirt-qemu, cannot reach $CONSNAP_CLOUD"
        mkdir "$CONSNAP_CLOUD"/{etc,log,pid}
        (($# == 0)) || mkdir "$CEPH"
        # A failure leaves the logs, and no process.
        trap end_namespaces EXIT
        make_namespaces 8<&-
        (enter "$SELF" _boot) 8<&-
        forward_horizon 8<&-
        touch "$CONSNAP_CLOUD/ready"
        trap - EXIT
        echo "The cloud is up, after $SECONDS s."
    fi
    how_to_use
}

# Each service is launched as soon as it can be, and awaited only when it is needed.
boot() {
    local part ceph_job cinder=()
    set_up_network
    for part in mariadb rabbitmq keystone placement glance cinder neutron libvirt nova horizon; do
        "configure_$part"
    done
    if has_ceph; then
        echo "Starting Ceph" >&2
        cinder=(cinder-api cinder-scheduler cinder-volume barbican radosgw)
        configure_barbican
        configure_ceph
        configure_radosgw
        {
            start_ceph
            make_radosgw_pools
        } &
        ceph_job=$!
    fi

    echo "Starting MariaDB, RabbitMQ, libvirt and Open vSwitch" >&2
    launch rabbitmq "${HOSTS[@]/#/virtlogd}" "${HOSTS[@]/#/ovsdb}"
    start_databases
    launch keystone placement glance neutron-api
    await "${HOSTS[@]/#/virtlogd}" "${HOSTS[@]/#/ovsdb}"
    launch "${HOSTS[@]/#/libvirtd}" "${HOSTS[@]/#/vswitchd}"

    echo "Starting Keystone, Placement, Glance and Neutron" >&2
    await keystone
    fill_keystone
    await rabbitmq
    launch neutron-rpc
    consnap_configure

    echo "Starting Nova" >&2
    await placement
    launch nova-conductor nova-scheduler nova-api
    await nova-conductor "${HOSTS[@]/#/libvirtd}"
    if has_ceph; then
        wait "$ceph_job"
        launch "${cinder[@]}"
        give_libvirt_the_ceph_key
    fi
    launch "${HOSTS[@]/#/nova-compute}"
    await neutron-rpc "${HOSTS[@]/#/vswitchd}"
    launch "${HOSTS[@]/#/neutron-agent}"
    await glance neutron-api nova-api
    step populate populate resources "$CONSNAP_GUEST"
    await nova-scheduler "${HOSTS[@]/#/nova-compute}"
    step nova-manage nova_manage cell_v2 discover_hosts
    await "${HOSTS[@]/#/neutron-agent}"
    launch horizon
    consnap_start
    await horizon "${cinder[@]}"
    ! has_ceph || fill_radosgw
}

down() {
    if [[ ! -e $CONSNAP_CLOUD ]]; then
        echo "There is no cloud in $CONSNAP_CLOUD."
        return
    fi
    lock_state
    end_namespaces
    wipe_state
    rm "$CONSNAP_CLOUD/.consnap-cloud"
    rmdir "$CONSNAP_CLOUD"
}

case ${1:-}:$# in
up:[12] | down:1)
    [[ ${2:---ceph} == --ceph ]] || usage
    is_inside && die "'$1' works only from outside the cloud"
    [[ $1 == up ]] || become_root down
    "$@"
    ;;
run:1 | start:1 | stop:1 | kill:1) usage ;;
run:*)
    become_root "$@"
    enter "${@:2}"
    ;;
start:* | stop:* | kill:*)
    become_root "$@"
    enter "$SELF" "_$1" "${@:2}"
    ;;
# The script calls itself with these, as root or inside the namespaces.
_up:[12]) up_as_root "${@:2}" ;;
_boot:1) boot ;;
_start:*)
    start_services "${@:2}"
    await_heartbeats "${@:2}"
    ;;
_stop:*) stop_services "${@:2}" ;;
_kill:*) kill_services "${@:2}" ;;
_supervise:2) supervise "$2" ;;
*) usage ;;
esac
