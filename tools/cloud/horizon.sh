# shellcheck shell=bash
# Horizon with ConSnap's plugin, and the one way into the cloud from this machine's loopback.

HORIZON_PORT=8080
# Or the next that is free
HORIZON_OUTER_PORT=8780
HORIZON=$CONSNAP_CLOUD/horizon

configure_horizon() {
    local dashboard=("$VENV"/lib/python*/site-packages/openstack_dashboard)
    mkdir -p "$HORIZON/local"
    touch "$HORIZON/local/__init__.py"
    cat >"$HORIZON/local/local_settings.py" <<END
ALLOWED_HOSTS = ["127.0.0.1", "localhost", "$CONTROLLER"]
SECRET_KEY = "$(head -c 32 /dev/urandom | basenc --base64url)"
OPENSTACK_KEYSTONE_URL = "$KEYSTONE_URL"
OPENSTACK_NEUTRON_NETWORK = {"enable_router": False, "enable_fip_topology_check": False}
# Right for one process only
CACHES = {
    "default": {
        "BACKEND": "django.core.cache.backends.locmem.LocMemCache",
        "OPTIONS": {"MAX_ENTRIES": 10000},
    }
}
AVAILABLE_THEMES = [("default", "Default", "themes/default")]
COMPRESS_OFFLINE = True
STATIC_ROOT = "$HORIZON/static"
# In place of a web server in front
from openstack_dashboard.settings import MIDDLEWARE
MIDDLEWARE = ("whitenoise.middleware.WhiteNoiseMiddleware", *MIDDLEWARE)
import warnings
warnings.simplefilter("ignore")
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"plain": {"format": "%(asctime)s %(levelname)s %(name)s %(message)s"}},
    "handlers": {"log": {"class": "logging.StreamHandler", "formatter": "plain"}},
    "root": {"handlers": ["log"], "level": "WARNING"},
}
END
    consnap_install_dashboard "${dashboard[0]}"
}

service_horizon() {
    export PYTHONPATH=$HORIZON DJANGO_SETTINGS_MODULE=openstack_dashboard.settings
    django-admin collectstatic --noinput --link --verbosity 0
    django-admin compress --force --verbosity 0
    cd "$HORIZON" || exit
    exec_wsgi "$HORIZON_PORT,unix:socket" openstack_dashboard.wsgi
}

ready_horizon() {
    answers "http://$CONTROLLER:$HORIZON_PORT/auth/login/"
}

# From outside. The forwarder is among the cloud's processes and ends with it, but stays in the
# machine's network.
forward_horizon() {
    local port=$HORIZON_OUTER_PORT
    while [[ $(ss --no-header --listening --tcp "sport = $port") ]]; do
        ((port++))
    done
    setsid --fork nsenter --target "$(first_process)" --pid env -C "$HORIZON" \
        socat "TCP-LISTEN:$port,bind=127.0.0.1,reuseaddr,fork,backlog=64" UNIX-CONNECT:socket \
        </dev/null &>>"$CONSNAP_CLOUD/log/horizon-forwarder.log"
    echo "http://127.0.0.1:$port/" >"$HORIZON/url"
    curl --silent --fail --noproxy '*' --retry 5 --retry-all-errors \
        --output /dev/null "$(<"$HORIZON/url")" || fail horizon-forwarder "does not answer"
}
