# shellcheck shell=bash
# Keystone, its users and its catalog.

# cloud_entry USER PROJECT
cloud_entry() {
    cat <<END
  $1:
    region_name: RegionOne
    auth:
      auth_url: $KEYSTONE_URL
      username: $1
      password: $PASSWORD
      user_domain_id: default
      project_name: $2
      project_domain_id: default
END
}

configure_keystone() {
    local keys=$ETC/keystone-keys
    # keystone-manage would take seconds to write the same.
    mkdir -m 700 "$keys"
    head -c 32 /dev/urandom | basenc --base64url | tr -d '\n' >"$keys/0"
    cat >"$ETC/keystone.conf" <<END
$(database_section keystone)

[cache]
# Right for one process only
backend = dogpile.cache.memory

[identity]
password_hash_rounds = 4

[token]
expiration = 86400

[fernet_tokens]
key_repository = $keys

[fernet_receipts]
key_repository = $keys

[credential]
key_repository = $keys
END
    cat >"$ETC/clouds.yaml" <<END
clouds:
$(cloud_entry admin admin)
$(cloud_entry alice alpha)
$(cloud_entry alice-reader alpha)
$(cloud_entry bob beta)
END
}

migrate_keystone() {
    local manage=(keystone-manage --config-file "$ETC/keystone.conf")
    step keystone "${manage[@]}" db_sync
    step keystone "${manage[@]}" bootstrap --bootstrap-password "$PASSWORD" \
        --bootstrap-region-id RegionOne \
        --bootstrap-public-url "$KEYSTONE_URL" --bootstrap-internal-url "$KEYSTONE_URL"
}

service_keystone() {
    OS_KEYSTONE_CONFIG_DIR=$ETC exec_wsgi 5000 keystone.wsgi.api
}

ready_keystone() {
    answers "$KEYSTONE_URL"
}

fill_keystone() {
    step populate populate users
    add_to_catalog placement placement "$PLACEMENT_URL" glance image "$GLANCE_URL" \
        neutron network "$NEUTRON_URL" nova compute "$NOVA_URL"
    ! has_ceph || add_to_catalog cinder block-storage "$CINDER_URL/%(project_id)s" \
        barbican key-manager "$BARBICAN_URL" radosgw object-store "$RADOSGW_URL/swift/v1"
}
