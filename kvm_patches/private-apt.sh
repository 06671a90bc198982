# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Sourced by the scripts that fetch Debian packages without installing them.

CONSNAP_CACHE=${CONSNAP_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/consnap}

# private_apt_init DIR TYPE [SUFFIX]: index this machine's Debian mirrors as TYPE
# (deb or deb-src) under DIR, or with SUFFIX only that suite of them. Needs no
# root, and leaves the system's lists alone.
private_apt_init() {
    local dir=$1 type=$2 suffix=${3:-} codename suites='(-updates|-security)?'
    [[ -z $suffix ]] || suites=
    # shellcheck source=/dev/null
    codename=$(. /etc/os-release && echo "$VERSION_CODENAME")
    mkdir -p "$dir/lists/partial" "$dir/parts"
    # shellcheck disable=SC2016
    apt-get indextargets --no-release-info --format '$(REPO_URI) $(RELEASE)' \
        'Identifier: Packages' 'Component: main' |
        grep -E " $codename$suites\$" | grep -v '^cdrom:' | sort -u |
        sed "s|.*|$type [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] &$suffix main|" \
            >"$dir/sources.list"
    PRIVATE_APT=(-o "Dir::Etc::SourceList=$dir/sources.list"
        -o "Dir::Etc::SourceParts=$dir/parts" -o "Dir::State::Lists=$dir/lists"
        -o "Dir::Cache=$dir" -o "APT::Sandbox::User=$(id -un)")
    apt-get "${PRIVATE_APT[@]}" -qq update
}
