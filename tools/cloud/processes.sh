# shellcheck shell=bash
# Starts and ends services, inside the cloud.
#
# The service some-name is the function service_some_name, which execs its daemon in the
# foreground. The optional ready_some_name checks once whether it answers. For some-name2, if
# it has no functions of its own, those of some-name are called with the host's number.

# Every wait is for a condition; this only bounds a hang.
START_PATIENCE=240
STOP_PATIENCE=30

# fail NAME PROBLEM
fail() {
    echo "The end of $CONSNAP_CLOUD/log/$1.log:" >&2
    tail -n 30 "$CONSNAP_CLOUD/log/$1.log" >&2
    die "$1 $2"
}

# step NAME COMMAND...: run a command with its output in the log NAME.
step() {
    "${@:2}" &>>"$CONSNAP_CLOUD/log/$1.log" || fail "$1" failed
}

# function_of KIND NAME: set the array `call` to a service's function and its argument.
function_of() {
    local name=$1_${2//-/_} n
    call=("$name")
    declare -F "$name" >/dev/null && return
    for n in "${HOSTS[@]}"; do
        call=("${name%"$n"}" "$n")
        declare -F "${call[0]}" >/dev/null && return
    done
    return 1
}

check_names() {
    local name call
    for name; do
        if [[ $name == *_* ]] || ! function_of service "$name"; then
            die "there is no service '$name'; these have run:" \
                "$(cd "$CONSNAP_CLOUD/started" && echo *)"
        fi
    done
}

pid_of() {
    local pid
    { read -r pid <"$CONSNAP_CLOUD/pid/$1"; } 2>/dev/null && echo "$pid"
}

is_running() {
    local pid
    pid=$(pid_of "$1") && kill -0 "$pid" 2>/dev/null
}

# Runs a service as a process group, and clears up after it however it ends.
supervise() {
    local name=$1 call pid status=0
    function_of service "$name"
    export TMPDIR=/run/tmp PYTHONUNBUFFERED=1
    unset "${!OS_@}"
    cd /
    set -m
    "${call[@]}" 7>&- &
    pid=$!
    set +m
    echo "$pid" >"$CONSNAP_CLOUD/pid/$name"
    exec 7>&-
    wait "$pid" 2>/dev/null || status=$?
    while kill -KILL -- "-$pid" 2>/dev/null; do
        sleep 0.02
    done
    echo "cloud.sh: $name ended with status $status"
    rm "$CONSNAP_CLOUD/pid/$name"
}

await_end() {
    while [[ -e $CONSNAP_CLOUD/pid/$1 ]]; do
        sleep 0.02
    done
}

# launch NAME...: start the services that are not running, without waiting for them.
launch() {
    local name log
    mkdir -p "$CONSNAP_CLOUD/started"
    for name; do
        is_running "$name" && continue
        await_end "$name"
        log=$CONSNAP_CLOUD/log/$name.log
        echo "cloud.sh: starting $name at $(date '+%F %T')" >>"$log"
        stat -c %s "$log" >"$CONSNAP_CLOUD/started/$name"
        # The pipe closes once the pid file is written.
        setsid --fork "$SELF" _supervise "$name" 7>&1 </dev/null &>>"$log" | cat
    done
}

# await_check NAME COMMAND...: wait until a check of a service passes.
await_check() {
    local deadline=$((SECONDS + START_PATIENCE))
    while :; do
        [[ -e $CONSNAP_CLOUD/pid/$1 ]] || fail "$1" "has ended"
        "${@:2}" &>/dev/null && return
        ((SECONDS < deadline)) || fail "$1" "does not answer after $START_PATIENCE s"
        sleep 0.2
    done
}

# await NAME...: wait until the services answer.
await() {
    local name call
    for name; do
        function_of ready "$name" || call=(true)
        await_check "$name" "${call[@]}"
    done
}

start_services() {
    check_names "$@"
    launch "$@"
    await "$@"
}

kill_services() {
    local name pid
    check_names "$@"
    for name; do
        pid=$(pid_of "$name") || continue
        kill -KILL -- "-$pid" 2>/dev/null || true
        await_end "$name"
    done
}

stop_services() {
    local name pid deadline
    check_names "$@"
    for name; do
        pid=$(pid_of "$name") || continue
        kill -TERM "$pid" 2>/dev/null || true
        deadline=$((SECONDS + STOP_PATIENCE))
        while [[ -e $CONSNAP_CLOUD/pid/$name ]] && ((SECONDS < deadline)); do
            sleep 0.05
        done
        if [[ -e $CONSNAP_CLOUD/pid/$name ]]; then
            echo "cloud.sh: killing $name, which still runs after $STOP_PATIENCE s" >&2
            kill_services "$name"
        fi
    done
}

# Checks for the ready_ functions

answers() {
    curl --silent --fail --max-time 10 --output /dev/null "$1"
}

listens() {
    : <>"/dev/tcp/$CONTROLLER/$1"
}

# logged NAME TEXT: has the service logged this since it last started?
logged() {
    grep -qF -- "$2" <(tail -c "+$(<"$CONSNAP_CLOUD/started/$1")" "$CONSNAP_CLOUD/log/$1.log")
}
