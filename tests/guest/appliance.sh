#!/bin/bash
# Prints the variables with which libguestfs runs here: on the test guest's kernel, for a
# container has none, and emulated unless CONSNAP_ACCEL is kvm.
set -euo pipefail

kernel=$(dirname "$("$(dirname "${BASH_SOURCE[0]}")/build.sh")")/kernel
release=$(ls "$kernel/lib/modules")
echo "SUPERMIN_KERNEL=$kernel/boot/vmlinuz-$release"
echo "SUPERMIN_KERNEL_VERSION=$release"
echo "SUPERMIN_MODULES=$kernel/lib/modules/$release"
[[ ${CONSNAP_ACCEL:-tcg} == kvm ]] || echo LIBGUESTFS_BACKEND_SETTINGS=force_tcg
