#!/bin/bash
# Builds a disk with Debian's programs for the benchmark's guest, and prints its path.
set -euo pipefail

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
# shellcheck source=kvm_patches/private-apt.sh
. "$here/../../kvm_patches/private-apt.sh"

packages=(fio gcc libc6-dev libmemcached-tools make memcached vpx-tools)
work=$CONSNAP_CACHE/programs
image=$work/$(cat "$here"/{build.sh,frames.py} | sha256sum | cut -c1-16).raw

unpack_packages() {
    private_apt_init "$PWD/deb" deb
    mkdir -p deb/archives/partial
    # With no package counted as installed, apt fetches every dependency.
    apt-get "${PRIVATE_APT[@]}" -o Dir::State::status=/dev/null -o Debug::NoLocking=1 \
        -o "Dir::Cache::Archives=$PWD/deb/archives" \
        -qq install --download-only --no-install-recommends "${packages[@]}"
    for package in deb/archives/*.deb; do
        dpkg-deb -x "$package" root
    done
    rm -rf root/usr/share/{doc,locale,man} root/usr/lib/python3*
    mkdir -p root/{bin,dev,proc,sys,tmp,work}
    cp /bin/busybox root/bin
    ln -sf busybox root/bin/sh
    echo "root:x:0:0::/:/bin/sh" >root/etc/passwd
}

add_source() {
    private_apt_init "$PWD/source" deb-src
    apt-get "${PRIVATE_APT[@]}" -qq source --download-only lua5.4
    tar -xf lua5.4_*.orig.tar.gz -C root/work --strip-components=2 --wildcards '*/src/*'
}

add_video() {
    "$here/../../.venv/bin/python" "$here/frames.py" |
        LD_LIBRARY_PATH=root/usr/lib/x86_64-linux-gnu root/usr/bin/vpxenc --quiet --codec=vp8 \
            --rt --cpu-used=8 --target-bitrate=1000 --output=root/work/video.webm -
}

build() (
    rm -rf "$work/new"
    mkdir "$work/new"
    cd "$work/new"
    unpack_packages
    add_source
    add_video
    /sbin/mke2fs -q -t ext4 -E lazy_itable_init=0,lazy_journal_init=0 -d root image 2G
    mv image "$image"
    rm -rf "$work/new"
)

mkdir -p "$work"
exec 9>"$work/lock"
flock 9
[[ -f $image ]] || build >&2
echo "$image"
