#!/bin/bash
# Usage: install-dormant.sh PACKAGE...
# Installs Debian packages, and keeps their services from starting, now or at the next boot.
set -euo pipefail

policy=/usr/sbin/policy-rc.d
if [[ -e $policy ]]; then
    mv "$policy" "$policy.consnap"
    trap 'mv "$policy.consnap" "$policy"' EXIT
else
    trap 'rm "$policy"' EXIT
fi
printf '#!/bin/sh\nexit 101\n' >"$policy"
chmod 755 "$policy"

enabled_units() {
    find /etc/systemd/system -path '*.wants/*' -printf '%f\n' | sort -u
}

before=$(enabled_units)
apt-get -qq update
DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends "$@" >/dev/null
if [[ -d /run/systemd/system ]]; then
    comm -13 <(echo "$before") <(enabled_units) | xargs -r systemctl --quiet disable
fi
