# shellcheck shell=bash
# Placement.

PLACEMENT_URL=http://$CONTROLLER:8778

configure_placement() {
    cat >"$ETC/placement.conf" <<END
$(database_section placement placement_database)

$(authtoken_section)
END
}

migrate_placement() {
    step placement placement-manage --config-file "$ETC/placement.conf" db sync
}

service_placement() {
    OS_PLACEMENT_CONFIG_DIR=$ETC exec_wsgi 8778 placement.wsgi.api
}

ready_placement() {
    answers "$PLACEMENT_URL"
}
