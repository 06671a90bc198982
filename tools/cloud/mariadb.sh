# shellcheck shell=bash
# MariaDB, and OpenStack's databases in it.

# A database's URL is $DATABASE_URL/NAME.
DATABASE_URL=mysql+pymysql://cloud:cloud@$CONTROLLER

configure_mariadb() {
    mkdir /run/mysqld
    # A commit reaches the kernel, and so outlives the server. It need not outlive the machine.
    cat >"$ETC/mariadb.cnf" <<END
[mariadbd]
user = root
datadir = $CONSNAP_CLOUD/mariadb
socket = /run/mysqld/mysqld.sock
tmpdir = /run/tmp
bind_address = $CONTROLLER
skip_name_resolve
max_connections = 500
character_set_server = utf8mb3
debug_no_sync
innodb_flush_log_at_trx_commit = 2
innodb_flush_method = nosync
innodb_doublewrite = 0
innodb_file_per_table = 0
innodb_log_file_size = 16M
innodb_stats_persistent = 0
innodb_use_native_aio = 0
END
}

service_mariadb() {
    exec mariadbd --defaults-file="$ETC/mariadb.cnf"
}

ready_mariadb() {
    sql "SELECT 1"
}

sql() {
    mariadb --no-defaults --socket=/run/mysqld/mysqld.sock --batch --skip-column-names -e "$1"
}

create_database() {
    sql "CREATE DATABASE IF NOT EXISTS $1"
}

migrate_databases() {
    local name jobs=() job
    echo "Making the databases, which later starts will find in the cache" >&2
    step mariadb mariadb-install-db --defaults-file="$ETC/mariadb.cnf" --skip-test-db
    start_services mariadb
    sql "CREATE USER cloud IDENTIFIED BY 'cloud'; GRANT ALL ON *.* TO cloud"
    for name in neutron nova cinder keystone glance placement; do
        create_database "$name"
        "migrate_$name" &
        jobs+=($!)
    done
    for job in "${jobs[@]}"; do
        wait "$job"
    done
    stop_services mariadb
}

start_databases() {
    local key archive
    key=$({
        mariadbd --version
        echo "$DATABASE_URL $TRANSPORT_URL $KEYSTONE_URL $PASSWORD"
        cat "$PARTS/requirements.txt"
        declare -f configure_mariadb migrate_{databases,neutron,nova,cinder,keystone,glance,placement}
    } | sha256sum | cut -c1-16)
    archive=$CONSNAP_CACHE/cloud/databases-$key.tar.gz
    if [[ -f $archive ]]; then
        tar -C "$CONSNAP_CLOUD" -xzf "$archive"
    else
        migrate_databases
        local new
        new=$(mktemp "$archive.XXXXXX")
        tar -C "$CONSNAP_CLOUD" -c mariadb | gzip -1 >"$new"
        chmod 644 "$new"
        mv "$new" "$archive"
    fi
    start_services mariadb
}
