#!/bin/bash
# Usage: devstack.sh LOCAL_CONF MODE/PHASE...
# Calls the plugin as DevStack does, with everything under $DEST. DevStack's functions are stand-ins
# that check their arguments; those that would reach outside $DEST only write a line to $DEST/calls.
# shellcheck disable=SC2034,SC2317
set -o errexit -o nounset

die() {
    echo "$2" >&2
    exit 1
}

# stand_in NAME FEWEST MOST: of its arguments
stand_in() {
    eval "$1() { ((\$# >= $2 && \$# <= $3)) || die 0 '$1: wrong arguments'; record $1 \"\$@\"; }"
}

record() {
    (IFS=$'\t' && echo "$*" >>"$DEST/calls")
}

stand_in create_service_user 1 2
stand_in define_plugin 1 1
stand_in echo_summary 1 1
stand_in enable_plugin 2 3
stand_in get_or_create_endpoint 3 5
stand_in get_or_create_service 3 3
stand_in install_package 1 999
stand_in recreate_database 1 1
stand_in setup_develop 1 2
stand_in start_tls_proxy 5 6
stand_in wait_for_service 2 2

is_service_enabled() {
    local name
    for name; do
        [[ ,$ENABLED_SERVICES, == *,$name,* && ,$DISABLED_SERVICES, != *,$name,* ]] && return
    done
    return 1
}

enable_service() { ENABLED_SERVICES+=$(printf ',%s' "$@"); }
disable_service() { DISABLED_SERVICES+=$(printf ',%s' "$@"); }
run_process() { ! is_service_enabled "$1" || record run_process "$@"; }
stop_process() { ! is_service_enabled "$1" || record stop_process "$@"; }
iniset() { (($# == 4)) && printf '[%s]\n%s = %s\n' "${@:2}" >>"$1"; }
iniset_rpc_backend() { iniset "$2" DEFAULT transport_url "rabbit://$SERVICE_HOST"; }
database_connection_url() { echo "sqlite:///$DEST/$1.db?timeout=5&plugin=dbcounter"; }
ipv6_unquote() { echo "${1//[][]/}"; }
aa-enabled() { true; }
apparmor_parser() { record apparmor_parser "$@"; }
sudo() { "$@"; }

DISTRO=bookworm OFFLINE=True STACK_USER=$(id -un) LIBVIRT_GROUP=libvirt DATA_DIR=$DEST/data
ENABLED_SERVICES=key,mysql,rabbit,n-api,n-cpu,horizon DISABLED_SERVICES=
SERVICE_HOST=192.0.2.10 SERVICE_LISTEN_ADDRESS=127.0.0.1 SERVICE_TIMEOUT=60 API_WORKERS=2
SERVICE_PROJECT_NAME=service SERVICE_DOMAIN_NAME=Default REGION_NAME=RegionOne
ENABLE_DEBUG_LOG_LEVEL=False SSL_BUNDLE_FILE=$DATA_DIR/ca-bundle.pem
NOVA_CONF_DIR=$DEST/etc/nova NOVA_CONF=$DEST/etc/nova/nova.conf NOVA_BIN_DIR=$DEST/venv/bin
HORIZON_DIR=$DEST/horizon

# shellcheck source=/dev/null
source <(sed -n '/^\[\[local|localrc\]\]$/,/^\[\[/ { /^\[\[/!p }' "$1")
KEYSTONE_SERVICE_URI=http://$SERVICE_HOST/identity
# shellcheck source=/dev/null
source "$DEST/consnap/devstack/settings"
for phase in "${@:2}"; do
    # shellcheck disable=SC2086 source=/dev/null
    source "$DEST/consnap/devstack/plugin.sh" ${phase/\// }
done
