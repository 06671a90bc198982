#!/bin/bash
# Runs the linters, the type check and all tests. Arguments go to pytest, and leave the rest out.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

pytest=(.venv/bin/pytest -p no:cacheprovider)
nested=tests/functional/test_nested_kvm.py

# in_a_cloud ARGUMENT...: run pytest in a new cloud, and show ConSnap's logs if that fails.
in_a_cloud() (
    CONSNAP_CLOUD=$(mktemp -d /var/tmp/consnap-cloud-XXXXXX)
    export CONSNAP_CLOUD
    trap 'tools/cloud.sh down' EXIT
    tools/cloud.sh up >/dev/null || exit
    tools/cloud.sh run "${pytest[@]}" "$@" && exit
    tail -n 40 "$CONSNAP_CLOUD"/log/consnap-*.log >&2
    exit 1
)

build_each_qemu() {
    local version
    for version in $(kvm_patches/build.sh --list); do
        kvm_patches/build.sh "$version" >/dev/null
    done
}

# In two halves of about the same length, one for each of two cores
run_all() {
    local status=0 other
    log=$(mktemp)
    trap 'rm -f "$log"' EXIT
    # The shell would have it ignore Ctrl-C.
    env --default-signal=INT tools/as-root.sh "${pytest[@]}" --durations 10 \
        --ignore tests/unit --ignore tests/cloud --ignore "$nested" &>"$log" &
    other=$!
    .venv/bin/tox run -q -e lint,types,unit || status=1
    tools/as-root.sh "${pytest[@]}" --durations 10 "$nested" || status=1
    in_a_cloud tests/cloud --durations 10 || status=1
    wait $other || status=1
    cat "$log"
    return $status
}

tools/setup.sh
if ! (($#)); then
    build_each_qemu
    run_all
elif [[ $* == *tests/cloud* ]]; then
    in_a_cloud "$@"
else
    build_each_qemu
    exec tools/as-root.sh "${pytest[@]}" --ignore tests/cloud "$@"
fi
