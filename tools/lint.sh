#!/bin/bash
# Checks the Python's style, imports and public names, the shell scripts, the generated files,
# the list of default tests, and the engine's C.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

.venv/bin/ruff check .
.venv/bin/ruff format --check --quiet .
.venv/bin/lint-imports --no-cache --no-logo
tools/check-api.sh
shellcheck -x .ci/run benchmarks/{run,guest/build}.sh tools/*.sh kvm_patches/{*.sh,debian/*} \
    tests/guest/{*.sh,init,debian-files/{configure,test-shell}} tests/functional/devstack.sh
shellcheck -x -a tools/cloud.sh tools/cloud/{install-dormant.sh,bin/*,remote/*}
shellcheck -x -a devstack/{plugin.sh,settings}
tools/generate.sh --check
.venv/bin/pytest -p no:cacheprovider --ignore tests/unit --default --collect-only -q >/dev/null

# checkpatch.pl comes with the source from which the binary was built.
source=$(dirname "$(kvm_patches/build.sh)")/../../pristine
find kvm_patches/engine -name '*.[ch]' -print0 |
    xargs -0 perl "$source/scripts/checkpatch.pl" --no-tree --terse --quiet --strict \
        --no-summary --file
