# shellcheck shell=bash
# DevStack sources this with a mode and a phase. One that is not named here must do nothing.

# shellcheck source=devstack/lib/consnap
source "$(dirname "${BASH_SOURCE[0]}")/lib/consnap"

if is_service_enabled consnap-api consnap-controller consnap-agent horizon; then
    case $1/${2:-} in
    stack/pre-install)
        install_consnap_packages
        ;;
    stack/install)
        echo_summary "Installing ConSnap"
        install_consnap
        ;;
    stack/post-config)
        echo_summary "Configuring ConSnap"
        configure_consnap
        ;;
    stack/extra)
        echo_summary "Starting ConSnap"
        start_consnap
        ;;
    unstack/*)
        stop_consnap
        ;;
    clean/*)
        cleanup_consnap
        ;;
    esac
fi
