#!/bin/bash
# Usage: build.sh [oldest]
# Builds the test guest from Debian's cloud kernel and busybox, and prints the
# folder that holds its vmlinuz and initramfs. The kernel is the newest of this
# release of Debian, or the oldest that its archive still has.
set -euo pipefail

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
# shellcheck source=kvm_patches/private-apt.sh
. "$here/../../kvm_patches/private-apt.sh"

modules=(virtio_pci virtio_blk virtio_net virtio_balloon virtio_rng virtio_scsi
    sd_mod ata_piix vmw_pvscsi pvpanic-pci virtiofs kvm_amd vhost_net tun bridge efivarfs)
age=${1:-newest}
work=$CONSNAP_CACHE/guest${1:+-$1}
hash=$(cat "$here"/{build.sh,init,workload.c} /bin/busybox | sha256sum | cut -c1-16)
out=$work/$hash

newest_kernel() {
    apt-cache "${PRIVATE_APT[@]}" depends linux-image-cloud-amd64 |
        awk '/Depends: linux-image/ { print $2; exit }'
}

oldest_kernel() {
    apt-cache "${PRIVATE_APT[@]}" pkgnames linux-image- |
        grep -E '^linux-image-[0-9].*-cloud-amd64-unsigned$' | sort -V | sed -n 1p
}

fetch_kernel() (
    rm -rf "$work/download"
    mkdir "$work/download"
    cd "$work/download"
    private_apt_init "$PWD/apt" deb
    apt-get "${PRIVATE_APT[@]}" -qq download "$("${age}_kernel")"
    dpkg-deb -x linux-image-*.deb kernel
    # Debian 13 has the modules under /usr.
    [[ -d kernel/lib ]] || ln -s usr/lib kernel/lib
    /sbin/depmod -b kernel "$(ls kernel/lib/modules)"
    mv kernel "$work/kernel"
    rm -rf "$work/download"
)

build() (
    release=$(ls "$work/kernel/lib/modules")
    root=$out.new/root
    rm -rf "$out.new"
    mkdir -p "$root"/{bin,dev,mnt,proc,run,sys,tmp}
    cp /bin/busybox "$root/bin"
    install "$here/init" "$root/init"
    gcc -O2 -Wall -Wextra -Werror -static -s -o "$root/bin/workload" "$here/workload.c"
    /sbin/modprobe -d "$work/kernel" -S "$release" -C /dev/null --show-depends -a "${modules[@]}" |
        awk '$1 == "insmod" { print $2 }' | sort -u |
        while read -r module; do
            install -D -m 644 "$module" "$root/${module#"$work/kernel/"}"
        done
    # Or each boot would unpack them, under emulation.
    find "$root" -name '*.ko.xz' -exec unxz {} +
    cp "$work/kernel/lib/modules/$release"/modules.{order,builtin*} "$root/lib/modules/$release"
    /sbin/depmod -b "$root" "$release"
    (cd "$root" && find . | cpio --quiet -o -H newc -R 0:0) >"$out.new/initramfs"
    cp "$work/kernel/boot/vmlinuz-$release" "$out.new/vmlinuz"
    rm -rf "$root"
    mv "$out.new" "$out"
)

mkdir -p "$work"
exec 9>"$work/lock"
flock 9
[[ -d $work/kernel ]] || fetch_kernel >&2
[[ -d $out ]] || build >&2
echo "$out"
