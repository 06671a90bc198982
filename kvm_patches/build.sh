#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: build.sh [VERSION]
# Builds Debian's QEMU with the ConSnap engine, and prints the binary's path.
set -euo pipefail

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
version=${1:-7.2}
# shellcheck source=kvm_patches/private-apt.sh
. "$here/private-apt.sh"

die() {
    echo "build.sh: $*" >&2
    exit 1
}

# Runs a step with its output in the log, of which a failure shows the end.
step() {
    echo "$1" >&2
    shift
    "$@" >>"$work/log" 2>&1 || {
        tail -n 40 "$work/log" >&2
        die "failed; the whole log is $work/log"
    }
}

fetch_source() (
    mkdir -p "$work/download" && cd "$work/download" &&
        private_apt_init "$PWD/apt" deb-src &&
        apt-get "${PRIVATE_APT[@]}" source qemu &&
        mv qemu-"$version"*/ "$work/pristine" &&
        rm -rf "$work/download"
)

# Only the files that differ get a new time, so ninja rebuilds only those.
patch_source() {
    rm -rf "$work/patched" && cp -al "$work/pristine" "$work/patched" &&
        cp -r "$here/engine/." "$work/patched" || return
    for file in "$here/$version"/*.patch; do
        patch -d "$work/patched" -p1 --no-backup-if-mismatch <"$file" || return
    done
    rsync -rlp --checksum --delete --exclude=/.pc "$work/patched/" "$work/source" &&
        rm -rf "$work/patched"
}

configure() (
    rm -rf "$work/build" && mkdir "$work/build" && cd "$work/build" &&
        ../source/configure "${options[@]}" &&
        echo "${options[*]}" >options
)

if ! [[ $version =~ ^[0-9]+\.[0-9]+$ && -d $here/$version ]]; then
    die "no patches for QEMU '$version'; there are some for:" \
        "$(cd "$here" && echo [0-9]*.[0-9]*)"
fi
# Following the installed package picks up Debian's security updates.
debian=$(dpkg-query -W -f '${source:Version}' qemu-system-x86 2>/dev/null || true)
[[ -n $debian ]] ||
    die "install the packages in $here/build-depends.txt, as tools/setup.sh does"
[[ ${debian#*:} == "$version"[.+]* ]] ||
    die "this system's QEMU is $debian, so the source of $version is not to be had"

work=$CONSNAP_CACHE/qemu-$(tr -c 'a-z0-9.\n' - <<<"${debian#*:}")
hash=$(cd "$here" && find build.sh engine "$version" -type f -print0 | LC_ALL=C sort -z |
    xargs -0 sha256sum | sha256sum | cut -c1-16)
binary=$work/bin/$hash/qemu-system-x86_64

# The prefix must not cover the firmware, or QEMU seeks it beside the binary.
mapfile -t options <"$here/$version/configure-options.txt"
options=(--target-list=x86_64-softmmu --without-default-features "${options[@]}"
    --prefix=/opt/consnap --sysconfdir=/etc
    --localstatedir=/var --with-pkgversion=ConSnap --disable-docs
    --disable-install-blobs --disable-debug-info --disable-werror
    --firmwarepath=/usr/share/qemu:/usr/share/seabios:/usr/lib/ipxe/qemu)

mkdir -p "$work"
exec 9>"$work/lock"
flock 9
if [[ ! -x $binary ]]; then
    : >"$work/log"
    [[ -d $work/pristine ]] || step "Fetching Debian's QEMU source" fetch_source
    step "Adding the engine" patch_source
    [[ $(cat "$work/build/options" 2>/dev/null) == "${options[*]}" ]] ||
        step "Configuring" configure
    step "Compiling (the first time takes some minutes)" \
        ninja -C "$work/build" qemu-system-x86_64
    install -D "$work/build/qemu-system-x86_64" "$binary.new"
    mv "$binary.new" "$binary"
fi
echo "$binary"
