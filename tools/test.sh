#!/bin/bash
# Runs the linters, the type check and all tests. Arguments go to pytest, and leave the rest out.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

tools/setup.sh
if ! (($#)); then
    .venv/bin/tox run -q -e lint,types,unit
    # The nested machine alone keeps one core busy for ten minutes.
    set -- --numprocesses 2 --dist loadfile --no-loadscope-reorder --durations 10
fi
exec tools/as-root.sh .venv/bin/pytest -p no:cacheprovider "$@"
