#!/bin/bash
# Prints the id of the released commit, against which the lint and the tests check compatibility.
# Fails if this checkout does not have that commit.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

commit=5d905f1bb0a0bfa341d69499d0751a62b1a20a58

die() {
    echo "The released commit ${commit:0:7} is needed to check compatibility, but $*" >&2
    exit 1
}

[[ -e .git ]] || die "this tree has no history; work in a git clone"
shallow=$(git rev-parse --is-shallow-repository)
if ! git cat-file -e "$commit^{tree}" 2>/dev/null; then
    [[ $shallow == false ]] || die "this clone is shallow; run: git fetch --unshallow"
    die "this clone lacks it; fetch the project's main branch"
fi
echo "$commit"
