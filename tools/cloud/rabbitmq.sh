# shellcheck shell=bash
# RabbitMQ.

TRANSPORT_URL=rabbit://cloud:cloud@$CONTROLLER:5672/

configure_rabbitmq() {
    mkdir "$CONSNAP_CLOUD/rabbitmq"
    echo '[].' >"$ETC/rabbitmq-plugins"
    cat >"$ETC/rabbitmq.conf" <<END
listeners.tcp.1 = $CONTROLLER:5672
default_user = cloud
default_pass = cloud
collect_statistics_interval = 600000
log.connection.level = warning
END
}

service_rabbitmq() {
    export HOME=$CONSNAP_CLOUD/rabbitmq
    export RABBITMQ_CONF_ENV_FILE=/dev/null RABBITMQ_CONFIG_FILE=$ETC/rabbitmq.conf
    export RABBITMQ_ENABLED_PLUGINS_FILE=$ETC/rabbitmq-plugins
    export RABBITMQ_MNESIA_BASE=$HOME RABBITMQ_LOG_BASE=$HOME RABBITMQ_LOGS=-
    export RABBITMQ_NODENAME=rabbit@localhost
    # Erlang's default tables are sized for a million processes.
    export RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS='+S 1:1 +stbt u +P 32768 +Q 4096'
    # Debian's wrapper in /usr/sbin would change the user and the folders.
    exec /usr/lib/rabbitmq/bin/rabbitmq-server
}

ready_rabbitmq() {
    listens 5672
}
