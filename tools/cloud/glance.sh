# shellcheck shell=bash
# Glance.

GLANCE_URL=http://$CONTROLLER:9292

configure_glance() {
    local store=file
    ! has_ceph || store=rbd
    mkdir -p "$CONSNAP_CLOUD"/glance/{images,staging,tasks}
    cat >"$ETC/glance-api.conf" <<END
[DEFAULT]
enabled_backends = images:$store
# So that Nova and Cinder clone an image in Ceph
show_image_direct_url = true
worker_self_reference_url = $GLANCE_URL

$(database_section glance)

$(authtoken_section)

[paste_deploy]
flavor = keystone
config_file = $VENV/etc/glance/glance-api-paste.ini

[glance_store]
default_backend = images

[images]
rbd_store_user = glance
rbd_store_ceph_conf = /etc/ceph/ceph.conf
filesystem_store_datadir = $CONSNAP_CLOUD/glance/images

[os_glance_staging_store]
filesystem_store_datadir = $CONSNAP_CLOUD/glance/staging

[os_glance_tasks_store]
filesystem_store_datadir = $CONSNAP_CLOUD/glance/tasks
END
}

migrate_glance() {
    step glance glance-manage --config-file "$ETC/glance-api.conf" db sync
}

service_glance() {
    OS_GLANCE_CONFIG_DIR=$ETC exec_wsgi 9292 glance.wsgi.api
}

ready_glance() {
    answers "$GLANCE_URL"
}
