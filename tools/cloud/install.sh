# shellcheck shell=bash
# Installs what the cloud needs. Quick when nothing has changed.

install_debian_packages() {
    local package missing=() sudo=()
    while read -r package; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done <"$PARTS/packages.txt"
    ((${#missing[@]})) || return 0

    echo "Installing ${missing[*]}" >&2
    [[ $EUID == 0 ]] || sudo=(sudo)
    "${sudo[@]}" "$PARTS/install-dormant.sh" "${missing[@]}"
}

install_python_packages() (
    cd "$ROOT" || exit
    wanted=$({ pwd && cat setup.{cfg,py} {.,"$PARTS"}/requirements.txt consnap_agent/datapath/c/*; } |
        sha256sum)
    [[ $(cat "$VENV/installed" 2>/dev/null) != "$wanted" ]] || return 0

    echo "Installing OpenStack into .venv-cloud" >&2
    [[ -x $VENV/bin/python ]] || .venv/bin/uv venv --quiet --python /usr/bin/python3 "$VENV"
    # pbr takes the version from git, and an unpacked archive has none.
    git rev-parse HEAD >/dev/null 2>&1 || export PBR_VERSION=0.0.0
    .venv/bin/uv pip install --quiet --python "$VENV/bin/python" \
        --requirement "$PARTS/requirements.txt" --editable . --reinstall-package consnap
    # Ceph's bindings are not on PyPI.
    ln -sf /usr/lib/python3/dist-packages/{rados,rbd}.*.so "$VENV"/lib/python3*/site-packages
    echo "$wanted" >"$VENV/installed"
)

install_all() {
    mkdir -p "$CONSNAP_CACHE/cloud"
    {
        flock 9
        "$ROOT/tools/setup.sh"
        install_debian_packages
        install_python_packages
    } 9<"$CONSNAP_CACHE/cloud"
}
