#!/bin/bash
# Usage: run.sh [--quick] [--output FOLDER] [PART...]
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

tools/setup.sh
benchmarks/guest/build.sh >/dev/null
exec tools/as-root.sh .venv/bin/python -m benchmarks "$@"
