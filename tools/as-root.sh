#!/bin/bash
# Runs a command as root, which /dev/userfaultfd needs, with the caller's builds.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

CONSNAP_QEMU=${CONSNAP_QEMU:-$(kvm_patches/build.sh)}
CONSNAP_GUEST=${CONSNAP_GUEST:-$(tests/guest/build.sh)}
export CONSNAP_QEMU CONSNAP_GUEST
# shellcheck source=kvm_patches/private-apt.sh
. kvm_patches/private-apt.sh
export CONSNAP_CACHE

[[ $EUID == 0 ]] && exec "$@"
exec sudo --preserve-env=CI,CONSNAP_CACHE,CONSNAP_QEMU,CONSNAP_GUEST,CONSNAP_ACCEL \
    PYTHONDONTWRITEBYTECODE=1 "$@"
