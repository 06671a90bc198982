# shellcheck shell=bash
# Barbican, for the keys of stores and volumes, and the secrets of vTPMs.

BARBICAN_URL=http://$CONTROLLER:9311

configure_barbican() {
    mkdir "$ETC/barbican"
    cat >"$ETC/barbican/barbican.conf" <<END
[DEFAULT]
host_href = $BARBICAN_URL
db_auto_create = true

[database]
connection = sqlite:///$CONSNAP_CLOUD/barbican.sqlite
sqlite_synchronous = false

$(authtoken_section)

[simple_crypto_plugin]
kek = $(head -c 32 /dev/urandom | basenc --base64url)
END
}

service_barbican() {
    # It takes no arguments, and finds its file here.
    HOME=$ETC/barbican exec_wsgi 9311 barbican_api
}

ready_barbican() {
    answers "$BARBICAN_URL"
}
