#!/bin/bash
# Usage: test.sh                 the lint, mypy, the unit tests, and those in tests/default.txt
#        test.sh --all           the same and all other tests; prints how long each took
#        test.sh ARGUMENT...     pytest alone, with these arguments
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

pytest=(.venv/bin/pytest -p no:cacheprovider)
timings=$PWD/test-results/durations.txt

# timed NAME COMMAND...: run a step that is not a test, and record how long it took.
timed() {
    local started=$SECONDS status=0
    "${@:2}" || status=$?
    printf '%7.1f %7s %-7s %s\n' $((SECONDS - started)) - step "$1" >>"$timings"
    return $status
}

# in_a_cloud cloud|ceph ARGUMENT...: run pytest in a new cloud, and show ConSnap's logs if that fails.
in_a_cloud() (
    CONSNAP_CLOUD=$(mktemp -d /var/tmp/consnap-cloud-XXXXXX)
    export CONSNAP_CLOUD
    trap 'tools/cloud.sh down' EXIT
    up=(up)
    [[ $1 == cloud ]] || up+=(--ceph)
    timed "cloud.sh ${up[*]}" tools/cloud.sh "${up[@]}" >/dev/null || exit
    tools/cloud.sh run "${pytest[@]}" "${@:2}" && exit
    tail -n 40 "$CONSNAP_CLOUD"/log/consnap-*.log >&2
    exit 1
)

prepare() {
    local version
    tools/setup.sh
    # Or each start of `consnap` would compile its modules again, where Python may not keep them.
    .venv/bin/python -m compileall -q consnap_agent nova_consnap tests
    [[ $* == *tests/cloud* || $* == *tests/ceph* ]] && return
    for version in $(kvm_patches/build.sh --list); do
        kvm_patches/build.sh "$version" >/dev/null
    done
}

# Two halves, one for each of two cores. The first starts on the tests that need no cloud. The
# second does the rest, and then takes those files that the first has not begun.
run_in_halves() {
    local status=0 first step options=(--ignore tests/unit "--timings=$timings" "$@")
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
    mkdir "$scratch/claims"
    local shared=(tools/as-root.sh "${pytest[@]}" "${options[@]}" -m "not (cloud or ceph)")
    shared+=("--claims=$scratch/claims")

    # The shell would have it ignore Ctrl-C.
    env --default-signal=INT "${shared[@]}" &>"$scratch/log" &
    first=$!
    for step in lint types unit; do
        timed "$step" .venv/bin/tox run -q -e "$step" || status=1
    done
    for step in cloud ceph; do
        in_a_cloud $step "${options[@]}" -m $step || status=1
    done
    "${shared[@]}" || status=1
    wait $first || status=1
    cat "$scratch/log"
    return $status
}

# report COUNT: show that many of the longest tests and steps.
report() {
    sort -rn -o "$timings" "$timings"
    printf '\n%7s %7s %-7s %s\n' seconds set-up run test
    head -n "$1" "$timings"
    awk '{ sum[$3] += $1 } END { for (run in sum) printf "%7.0f in all: %s\n", sum[run], run }' \
        "$timings"
    echo "That took $((SECONDS / 60)) min $((SECONDS % 60)) s. Each duration is in $timings."
}

if [[ " $* " == *" --all "* && $# != 1 ]]; then
    echo "test.sh: --all takes no other argument; leave it out to choose tests" >&2
    exit 2
fi
prepare "$@"
case $* in
"" | --all)
    tests/guest/build-debian.sh >/dev/null
    mkdir -p "${timings%/*}"
    : >"$timings"
    status=0
    if (($#)); then
        run_in_halves || status=1
        report -0
    else
        run_in_halves --default || status=1
        report 10
    fi
    ((status)) && echo "FAILED; see above." >&2
    exit $status
    ;;
*tests/cloud*) timings=/dev/null in_a_cloud cloud "$@" ;;
*tests/ceph*) timings=/dev/null in_a_cloud ceph "$@" ;;
*) exec tools/as-root.sh "${pytest[@]}" --ignore tests/cloud --ignore tests/ceph "$@" ;;
esac
