#!/bin/bash
# Installs Debian's packages, .venv/, the patched QEMU and the test guest. Safe to run again.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

sudo=()
[[ $EUID == 0 ]] || sudo=(sudo)

mapfile -t packages < <(cat kvm_patches/build-depends.txt tools/packages.txt)
# Debian 12 has it in QEMU's package.
grep -qx VERSION_CODENAME=bookworm /etc/os-release || packages+=(virtiofsd)

missing=()
for package in "${packages[@]}"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
        missing+=("$package")
done
if ((${#missing[@]})); then
    echo "Installing ${missing[*]}" >&2
    "${sudo[@]}" apt-get -qq update
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get -qq install --no-install-recommends "${missing[@]}" >/dev/null
fi
# libguestfs needs the folder, even where it is given a kernel from elsewhere.
[[ -d /lib/modules ]] || "${sudo[@]}" mkdir -p /lib/modules

wanted=$({ pwd && cat setup.{cfg,py} ./*requirements.txt consnap_agent/datapath/c/*; } | sha256sum)
if [[ $(cat .venv/installed 2>/dev/null) != "$wanted" ]]; then
    echo "Installing the Python packages into .venv" >&2
    /usr/bin/python3 -m venv .venv
    # pbr takes the version from git, and an unpacked archive has none.
    git rev-parse HEAD >/dev/null 2>&1 || export PBR_VERSION=0.0.0
    .venv/bin/pip install --quiet --editable '.[agent,controller]' --requirement test-requirements.txt
    echo "$wanted" >.venv/installed
fi

kvm_patches/build.sh >/dev/null
tests/guest/build.sh >/dev/null
