#!/bin/bash
# Writes the samples in etc/ and the OpenAPI description. With --check, fails if one is out of date.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
PATH=$PWD/.venv/bin:$PATH

# generate FILE COMMAND...
generate() {
    local text
    text=$("${@:2}" 2>/dev/null)
    if [[ $mode == --check ]]; then
        diff -u "$1" - <<<"$text" || { echo "Run tools/generate.sh" >&2 && exit 1; }
    else
        echo "$text" >"$1"
    fi
}

options() {
    oslo-config-generator --wrap-width 80 "${@/#/--namespace=}"
}

mode=${1:-}
generate etc/consnap.conf.sample options consnap
generate etc/consnap-agent.conf.sample options consnap.agent
generate etc/consnap-controller.conf.sample options consnap.controller consnap.targets
generate etc/nova.conf.sample options consnap.driver
generate etc/policy.yaml.sample oslopolicy-sample-generator --namespace consnap
generate docs/openapi.json python -m nova_consnap.api.openapi
generate nova_consnap/dashboard/conf/default_policies.yaml python tools/horizon_policies.py
