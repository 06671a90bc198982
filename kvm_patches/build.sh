#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: build.sh [VERSION | --list]
# Builds Debian's QEMU with the ConSnap engine, and prints the binary's path.
# VERSION is that of the system's own QEMU (the default), or of its backports.
# --list prints the system's own and the later ones that there are patches for.
set -euo pipefail

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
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

fetch_own() {
    private_apt_init "$PWD/apt" deb-src && apt-get "${PRIVATE_APT[@]}" source qemu
}

# Upstream's archive alone, without Debian's patches
fetch_backport() {
    private_apt_init "$PWD/apt" deb-src -backports &&
        apt-get "${PRIVATE_APT[@]}" source --tar-only qemu &&
        tar -xf qemu_*.orig.tar.* || return
    [[ -d $(echo qemu-"$version"*/) ]] || {
        echo "Neither this system nor its backports have QEMU $version."
        return 1
    }
    # Debian's archive leaves out the firmware that this would unpack.
    sed -i 's/^if unpack_edk2_blobs$/if false/' qemu-"$version"*/pc-bios/meson.build
}

fetch_source() (
    rm -rf "$work/download" && mkdir "$work/download" && cd "$work/download" &&
        "fetch_$origin" &&
        mv qemu-"$version"*/ "$work/pristine" &&
        rm -rf "$work/download"
)

install_tools() {
    /usr/bin/python3 -m venv "$work/tools" &&
        "$work/tools/bin/pip" install --requirement "$here/$version/requirements.txt"
}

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

debian=$(dpkg-query -W -f '${source:Version}' qemu-system-x86 2>/dev/null || true)
[[ ${debian#*:} =~ ^[0-9]+\.[0-9]+ ]] ||
    die "install the packages in $here/build-depends.txt, as tools/setup.sh does"
own=${BASH_REMATCH[0]}
version=${1:-$own}
if [[ $version == --list ]]; then
    (cd "$here" && printf '%s\n' [0-9]*.[0-9]*) | sort -V | sed -n "/^$own\$/,\$p"
    exit
fi
if ! [[ $version =~ ^[0-9]+\.[0-9]+$ && -d $here/$version ]]; then
    die "no patches for QEMU '$version'; there are some for:" \
        "$(cd "$here" && echo [0-9]*.[0-9]*)"
fi

if [[ $version == "$own" ]]; then
    # Following the installed package picks up Debian's security updates.
    origin=own work=$CONSNAP_CACHE/qemu-$(tr -c 'a-z0-9.\n' - <<<"${debian#*:}")
else
    origin=backport work=$CONSNAP_CACHE/qemu-$version-backport
fi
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
[[ ! -e $here/$version/requirements.txt ]] || options+=(--python="$work/tools/bin/python")

mkdir -p "$work"
exec 9>"$work/lock"
flock 9
if [[ ! -x $binary ]]; then
    : >"$work/log"
    [[ -d $work/pristine ]] || step "Fetching Debian's QEMU source" fetch_source
    [[ ! -e $here/$version/requirements.txt ]] || step "Installing its build tools" install_tools
    step "Adding the engine" patch_source
    [[ $(cat "$work/build/options" 2>/dev/null) == "${options[*]}" ]] ||
        step "Configuring" configure
    step "Compiling (the first time takes some minutes)" \
        ninja -C "$work/build" qemu-system-x86_64
    install -D "$work/build/qemu-system-x86_64" "$binary.new"
    mv "$binary.new" "$binary"
fi
echo "$binary"
