#!/bin/bash
# Boots a guest, protects it, lets it destroy its data, and brings the data back.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

tools/setup.sh
exec tools/as-root.sh .venv/bin/python -m tools.demo
