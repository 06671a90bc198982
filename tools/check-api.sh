#!/bin/bash
# Fails if a public Python name of the released commit has lost its import path or its arguments.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

root=$PWD
packages=(consnap_agent nova_consnap)
released=$(tools/released.sh)
objects=$(git rev-parse --path-format=absolute --git-path objects)

# griffe adds a branch and a work tree to the repository, so it gets one of its own.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cp -r "${packages[@]}" "$scratch"
cd "$scratch"
# A git hook has these set.
mapfile -t variables < <(git rev-parse --local-env-vars)
unset "${variables[@]}"
git init --quiet
echo "$objects" >.git/objects/info/alternates

status=0
for package in "${packages[@]}"; do
    "$root/.venv/bin/griffe" check "$package" --search . --against "$released" --no-inspection ||
        status=1
done
exit $status
