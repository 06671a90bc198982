#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: build.sh [VERSION | --list | --source PATH [OPTION...]]
# Builds QEMU with the ConSnap engine, and prints the binary's path.
# VERSION is that of Debian's own QEMU (the default), or of its backports.
# --list prints Debian's own and the later ones that there are patches for.
# --source takes an archive or a tree, and needs no apt. The options are for its configure.
set -euo pipefail

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
# shellcheck source=kvm_patches/private-apt.sh
. "$here/private-apt.sh"

die() {
    echo "build.sh: $*" >&2
    exit 1
}

# Passes the log on, and on a terminal keeps ninja's count of its steps, or the time, on one line.
show_progress() {
    local line count="" started=$SECONDS
    [[ -t 2 ]] || exec cat
    while IFS= read -r line || [[ $line ]]; do
        printf '%s\n' "$line"
        [[ ! $line =~ ^\[([0-9]+)/([0-9]+)\] ]] ||
            count="$((100 * BASH_REMATCH[1] / BASH_REMATCH[2]))% of ${BASH_REMATCH[2]} steps, "
        printf '\r\033[K  %s%s s' "$count" $((SECONDS - started)) >&2
    done
    printf '\r\033[K' >&2
}

# Runs a step with its output in the log, of which a failure shows the end.
step() {
    echo "$1" >&2
    shift
    "$@" 2>&1 | show_progress >>"$work/log" || {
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
}

fetch_archive() {
    mkdir "qemu-$version" &&
        tar -xf "$given" -C "qemu-$version" --strip-components=1 --no-same-owner
}

fetch_tree() {
    rsync -rlp --exclude=.git --exclude=/build --exclude=/GNUmakefile "$given/" "qemu-$version"
}

fetch_source() (
    rm -rf "$work/download" && mkdir "$work/download" && cd "$work/download" &&
        "fetch_$origin" || return
    # No firmware is installed, and Debian's archive leaves out what this would unpack.
    [[ $origin == own ]] ||
        sed -i 's/^if unpack_edk2_blobs$/if false/' qemu-"$version"*/pc-bios/meson.build || return
    mv qemu-"$version"*/ "$work/pristine" && rm -rf "$work/download"
)

install_tools() {
    PATH=/usr/bin:$PATH python3 -m venv "$work/tools" &&
        "$work/tools/bin/pip" install --requirement "$here/$version/requirements.txt"
}

# Only the files that differ get a new time, so ninja rebuilds only those.
patch_source() {
    rm -rf "$work/patched" && cp -al "$work/pristine" "$work/patched" &&
        cp -r "$here/engine/." "$work/patched" || return
    for file in "$here/$version"/*.patch; do
        patch -d "$work/patched" -p1 --forward --batch --no-backup-if-mismatch <"$file" && continue
        echo "So the hook ${file##*/} does not fit. Give the latest $version, unchanged."
        return 1
    done
    rsync -rlp --checksum --delete --exclude=/.pc "$work/patched/" "$work/source" &&
        rm -rf "$work/patched"
}

configure() (
    rm -rf "$work/build" && mkdir "$work/build" && cd "$work/build" &&
        ../source/configure "${options[@]}" &&
        echo "${options[*]}" >options
)

check_version() {
    [[ $version =~ ^[0-9]+\.[0-9]+$ && -d $here/$version ]] ||
        die "no patches for QEMU '$version'; there are some for:" \
            "$(cd "$here" && echo [0-9]*.[0-9]*)"
}

choose_debians() {
    local debian own
    debian=$(dpkg-query -W -f '${source:Version}' qemu-system-x86 2>/dev/null || true)
    [[ ${debian#*:} =~ ^[0-9]+\.[0-9]+ ]] ||
        die "install the packages in $here/build-depends.txt, as tools/setup.sh does"
    own=${BASH_REMATCH[0]}
    version=${1:-$own}
    if [[ $version == --list ]]; then
        (cd "$here" && printf '%s\n' [0-9]*.[0-9]*) | sort -V | sed -n "/^$own\$/,\$p"
        exit
    fi
    check_version

    if [[ $version == "$own" ]]; then
        # Following the installed package picks up Debian's security updates.
        origin=own work=$CONSNAP_CACHE/qemu-$(tr -c 'a-z0-9.\n' - <<<"${debian#*:}")
        # `consnap doctor` reads it.
        label="ConSnap on Debian $debian"
    else
        origin=backport work=$CONSNAP_CACHE/qemu-$version-backport
    fi
}

choose_given() {
    local release digest system folder
    [[ -e $1 ]] || die "there is no '$1'"
    given=$(realpath -- "$1")
    if [[ -d $given ]]; then
        origin=tree release=$(cat "$given/VERSION" 2>/dev/null || true)
    else
        origin=archive release=$(tar -xOf "$given" --wildcards --no-wildcards-match-slash \
            --occurrence '*/VERSION' 2>/dev/null || true)
    fi
    [[ $release =~ ^([0-9]+\.[0-9]+)\.([0-9]+)$ ]] ||
        die "'$1' is not QEMU's source; give its archive, or the folder with its file VERSION"
    # From x.y.50 on, it is on its way to the next version.
    ((10#${BASH_REMATCH[2]} < 50)) || die "QEMU $release is not a release; give one that is"
    version=${BASH_REMATCH[1]}
    check_version

    if [[ $origin == tree ]]; then
        digest=$(cd "$given" && find . -name .git -prune -o -path ./build -prune -o -type f -print0 |
            LC_ALL=C sort -z | xargs -0 sha256sum | sha256sum)
    else
        digest=$(sha256sum <"$given")
    fi
    work=$CONSNAP_CACHE/qemu-$release-source-${digest::16}
    extra_options=("${@:2}")

    # Each distribution has its own folders for firmware, and its QEMU knows them.
    for system in /usr/bin/qemu-system-x86_64 /usr/libexec/qemu-kvm; do
        while read -r folder; do
            [[ $folder != /* || :$firmware: == *:$folder:* ]] || firmware+=:$folder
        done < <("$system" -L help 2>/dev/null)
    done
}

label=ConSnap extra_options=()
firmware=/usr/share/qemu:/usr/share/seabios:/usr/lib/ipxe/qemu
if [[ ${1:-} == --source ]]; then
    (($# > 1)) || die "--source takes an archive or a folder"
    choose_given "${@:2}"
else
    choose_debians "$@"
fi
hash=$(cd "$here" && {
    find build.sh engine "$version" -type f -print0 | LC_ALL=C sort -z | xargs -0 sha256sum
    echo "$firmware ${extra_options[*]}"
} | sha256sum | cut -c1-16)
binary=$work/bin/$hash/qemu-system-x86_64

# The prefix must not cover the firmware, or QEMU seeks it beside the binary.
mapfile -t options <"$here/$version/configure-options.txt"
options=(--target-list=x86_64-softmmu --without-default-features "${options[@]}"
    --prefix=/opt/consnap --sysconfdir=/etc
    --localstatedir=/var "--with-pkgversion=$label" --disable-docs
    --disable-install-blobs --disable-debug-info --disable-werror
    "--firmwarepath=$firmware")
[[ ! -e $here/$version/requirements.txt ]] || options+=(--python="$work/tools/bin/python")
options+=("${extra_options[@]}")

mkdir -p "$work"
exec 9>"$work/lock"
flock 9
if [[ ! -x $binary ]]; then
    : >"$work/log"
    [[ -d $work/pristine ]] || step "Fetching QEMU's source" fetch_source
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
