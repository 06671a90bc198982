#!/bin/bash
# Runs the linters, the type check and all tests. Arguments go to pytest, and leave the rest out.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

tools/setup.sh
(($#)) || .venv/bin/tox run -q -e lint,types,unit
exec tools/as-root.sh .venv/bin/pytest -p no:cacheprovider "$@"
