#!/bin/bash
# Runs the linters, the type check and all tests. Arguments go to pytest, and leave the rest out.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

pytest=(.venv/bin/pytest -p no:cacheprovider)

# in_a_cloud ARGUMENT...: run pytest in a new cloud, and show ConSnap's logs if that fails.
in_a_cloud() {
    CONSNAP_CLOUD=$(mktemp -d /var/tmp/consnap-cloud-XXXXXX)
    export CONSNAP_CLOUD
    trap 'tools/cloud.sh down' EXIT
    tools/cloud.sh up >/dev/null
    tools/cloud.sh run "${pytest[@]}" "$@" && return
    tail -n 40 "$CONSNAP_CLOUD"/log/consnap-*.log >&2
    return 1
}

tools/setup.sh
if ! (($#)); then
    .venv/bin/tox run -q -e lint,types,unit
    # The nested machine alone keeps one core busy for most of this.
    tools/as-root.sh "${pytest[@]}" --ignore tests/cloud --durations 10 \
        --numprocesses 2 --dist loadfile --no-loadscope-reorder
    in_a_cloud tests/cloud --durations 10
elif [[ $* == *tests/cloud* ]]; then
    in_a_cloud "$@"
else
    exec tools/as-root.sh "${pytest[@]}" --ignore tests/cloud "$@"
fi
