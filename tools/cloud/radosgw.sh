# shellcheck shell=bash
# Ceph's object gateway, which serves both S3 and Swift, for copies.

RADOSGW_URL=http://$CONTROLLER:7480
RADOSGW_POOLS=(.rgw.root default.rgw.{log,control,meta,buckets.{index,data}})

configure_radosgw() {
    add_ceph_key client.rgw mon "allow rwx" osd "allow rwx"
    cat >>/etc/ceph/ceph.conf <<END

[client.rgw]
rgw_frontends = beast endpoint=${RADOSGW_URL#*//}
rgw_data = $CEPH/rgw
keyring = /etc/ceph/ceph.client.rgw.keyring
rgw_thread_pool_size = 32
rgw_enable_lc_threads = false
rgw_run_sync_thread = false
rgw_override_bucket_index_max_shards = 1
rgw_keystone_url = ${KEYSTONE_URL%/v3}
rgw_keystone_api_version = 3
rgw_keystone_admin_user = service
rgw_keystone_admin_password = $PASSWORD
rgw_keystone_admin_project = service
rgw_keystone_admin_domain = Default
rgw_keystone_accepted_roles = member
debug_rgw = 0
END
    cat >"$ETC/aws.conf" <<END
[default]
region = us-east-1
endpoint_url = $RADOSGW_URL
aws_access_key_id = consnap
aws_secret_access_key = $PASSWORD
END
}

# The gateway would make them one at a time, and far larger.
make_radosgw_pools() {
    local pool
    for pool in "${RADOSGW_POOLS[@]}"; do
        step ceph ceph osd pool create "$pool" 2 &
    done
    wait
}

service_radosgw() {
    exec radosgw -d --name client.rgw
}

ready_radosgw() {
    answers "$RADOSGW_URL"
}

fill_radosgw() {
    step radosgw-admin radosgw-admin user create --uid consnap --display-name ConSnap \
        --access-key consnap --secret-key "$PASSWORD"
    step populate populate buckets
}
