#!/bin/bash
# Builds the full Debian guest from this machine's own mirrors, and prints the
# folder that holds its vmlinuz, initramfs and root.raw. Building needs root.
set -euo pipefail

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
# shellcheck source=kvm_patches/private-apt.sh
. "$here/../../kvm_patches/private-apt.sh"

packages=(e2fsprogs initramfs-tools linux-image-cloud-amd64 postgresql procps systemd-sysv udev zstd)
# shellcheck source=/dev/null
codename=$(. /etc/os-release && echo "$VERSION_CODENAME")
work=$CONSNAP_CACHE/debian
out=$work/$codename-$(cat "$here"/{build-debian.sh,debian-files/*} | sha256sum | cut -c1-16)
sudo=()
[[ $EUID == 0 ]] || sudo=(sudo)

# In namespaces, so that no mount and no PostgreSQL outlives a build that is cut short
bootstrap() {
    private_apt_init "$PWD/apt" deb
    apt-config dump --no-empty Acquire::{http,https,Check-Date,Check-Valid-Until} >apt/options
    cp -r "$here/debian-files" .
    # shellcheck disable=SC2016
    "${sudo[@]}" unshare --mount --pid --mount-proc --kill-child \
        mmdebstrap --mode=root --variant=apt --include="${packages[*]}" --aptopt=apt/options \
        --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
        --setup-hook='copy-in debian-files /' \
        --essential-hook='chroot "$1" /debian-files/configure before' \
        --customize-hook='chroot "$1" /debian-files/configure after' \
        "$codename" root apt/sources.list
}

build() (
    "${sudo[@]}" rm -rf --one-file-system "$work/new" "$out.new"
    mkdir "$work/new" "$out.new"
    cd "$work/new"
    bootstrap
    # The machine's mirrors and proxies are none of the guest's business.
    "${sudo[@]}" rm -r root/{debian-files,etc/apt,etc/resolv.conf}
    "${sudo[@]}" cat root/boot/vmlinuz-* | cat >"$out.new/vmlinuz"
    "${sudo[@]}" cat root/boot/initrd.img-* | cat >"$out.new/initramfs"
    truncate --size=2G "$out.new/root.raw"
    "${sudo[@]}" /sbin/mke2fs -q -t ext4 -E lazy_itable_init=0,lazy_journal_init=0 -d root \
        "$out.new/root.raw"
    "${sudo[@]}" rm -rf --one-file-system "$work/new"
    mv "$out.new" "$out"
)

mkdir -p "$work"
exec 9>"$work/lock"
flock 9
[[ -d $out ]] || build >&2
echo "$out"
