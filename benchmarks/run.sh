#!/bin/bash
# Usage: run.sh [--output FILE] [capture] [scale] [chain] [kills] [soak]
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

tools/setup.sh
exec tools/as-root.sh .venv/bin/python -m benchmarks "$@"
