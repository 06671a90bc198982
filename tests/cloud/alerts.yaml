# For `promtool test rules`. Two controllers give each series, with a sample each minute.
rule_files: [../../etc/prometheus/consnap-alerts.yaml]
tests:
  - name: a point is stale by its own policy's interval, and alerts once
    interval: 1m
    input_series:
      - {series: 'consnap_newest_point_age_seconds{protection="stuck",project="p",instance="1"}', values: 0+60x60}
      - {series: 'consnap_newest_point_age_seconds{protection="stuck",project="p",instance="2"}', values: 0+60x60}
      - {series: 'consnap_interval_seconds{protection="stuck",project="p",instance="1"}', values: 0.1x60}
      - {series: 'consnap_interval_seconds{protection="stuck",project="p",instance="2"}', values: 0.1x60}
      - {series: 'consnap_newest_point_age_seconds{protection="hourly",project="p"}', values: 0+60x60}
      - {series: 'consnap_interval_seconds{protection="hourly",project="p"}', values: 3600x60}
      - {series: 'consnap_newest_point_age_seconds{protection="sound",project="p"}', values: 15x60}
      - {series: 'consnap_interval_seconds{protection="sound",project="p"}', values: 0.1x60}
      - {series: 'consnap_interval_seconds{protection="at rest",project="p"}', values: 0.1x60}
    alert_rule_test:
      - {eval_time: 7m, alertname: ConSnapNewestPointStale}
      - eval_time: 1h
        alertname: ConSnapNewestPointStale
        exp_alerts:
          - exp_labels: {protection: stuck, project: p, severity: critical}
            exp_annotations:
              summary: The newest point of protection stuck is 1h 0m 0s old.
              remedy: "`openstack consnap protection show` gives the reason."

  - name: a history over its cap alerts only while it grows
    interval: 1m
    input_series:
      - {series: 'consnap_history_bytes{protection="pinned",project="p"}', values: 120x40}
      - {series: 'consnap_history_cap_bytes{protection="pinned",project="p"}', values: 100x40}
      - {series: 'consnap_newest_point_age_seconds{protection="pinned",project="p"}', values: 1x40}
      - {series: 'consnap_history_bytes{protection="at its cap",project="p"}', values: 102x40}
      - {series: 'consnap_history_cap_bytes{protection="at its cap",project="p"}', values: 100x40}
      - {series: 'consnap_newest_point_age_seconds{protection="at its cap",project="p"}', values: 1x40}
      - {series: 'consnap_history_bytes{protection="at rest",project="p"}', values: 120x40}
      - {series: 'consnap_history_cap_bytes{protection="at rest",project="p"}', values: 100x40}
    promql_expr_test:
      - expr: count by (alertname, protection) (ALERTS{alertstate="firing", protection!=""})
        eval_time: 40m
        exp_samples: [{labels: '{alertname="ConSnapHistoryOverCap",protection="pinned"}', value: 1}]

  - name: a pool alerts once for all its hosts, and not by the figures of an agent that is down
    interval: 1m
    input_series:
      - {series: 'consnap_pool_free_bytes{host="a",pool="filling"}', values: 390-2x60}
      - {series: 'consnap_pool_free_bytes{host="b",pool="filling"}', values: 390-2x60}
      - {series: 'consnap_pool_free_bytes{host="c",pool="steady"}', values: 300x60}
      - {series: 'consnap_pool_free_bytes{host="d",pool="full"}', values: 50x60}
      - {series: 'consnap_pool_free_bytes{host="e",pool="steady"}', values: 50x60}
      - {series: 'consnap_pool_capacity_bytes{host="a",pool="filling"}', values: 1000x60}
      - {series: 'consnap_pool_capacity_bytes{host="b",pool="filling"}', values: 1000x60}
      - {series: 'consnap_pool_capacity_bytes{host="c",pool="steady"}', values: 1000x60}
      - {series: 'consnap_pool_capacity_bytes{host="d",pool="full"}', values: 1000x60}
      - {series: 'consnap_pool_capacity_bytes{host="e",pool="steady"}', values: 1000x60}
      - {series: 'consnap_agent_up{host="a"}', values: 1x60}
      - {series: 'consnap_agent_up{host="b"}', values: 1x60}
      - {series: 'consnap_agent_up{host="c"}', values: 1x60}
      - {series: 'consnap_agent_up{host="d"}', values: 1x60}
      - {series: 'consnap_agent_up{host="e"}', values: 0x60}
      - {series: 'consnap_reclamations{state="due"}', values: 0x60}
    promql_expr_test:
      - expr: count by (alertname, pool, host) (ALERTS{alertstate="firing"})
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="ConSnapPoolFilling",pool="filling"}', value: 1}
          - {labels: '{alertname="ConSnapPoolAlmostFull",pool="full"}', value: 1}
          - {labels: '{alertname="ConSnapAgentDown",host="e"}', value: 1}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 75m
        exp_samples: [{labels: '{alertname="ConSnapMetricsMissing"}', value: 1}]

  - name: a history that is cut short, stopped by the quota or cannot be restored alerts once
    interval: 1m
    input_series:
      - {series: 'consnap_history_seconds{protection="cut",project="p",instance="1"}', values: 0x40}
      - {series: 'consnap_history_seconds{protection="cut",project="p",instance="2"}', values: 0x40}
      - {series: 'consnap_history_seconds{protection="young",project="p"}', values: 5x40}
      - {series: 'consnap_protection_trouble{protection="cut",project="p",cause="cap_too_small"}', values: 1x40}
      - {series: 'consnap_protection_trouble{protection="young",project="p",cause="cap_may_be_too_small"}', values: 1x40}
      - {series: 'consnap_protection_trouble{protection="full",project="p",cause="storage_quota"}', values: 1x40}
      - {series: 'consnap_protection_trouble{protection="cut",project="p",cause="no_cold_restore"}', values: 1x40}
      - {series: 'consnap_protection_trouble{protection="full",project="p",cause="no_cold_restore"}', values: 1x40}
      - {series: 'consnap_reclamations{state="due"}', values: 0x40}
    promql_expr_test:
      - expr: count by (alertname, protection) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="ConSnapRetentionCutShort",protection="cut"}', value: 1}
          - {labels: '{alertname="ConSnapQuotaStopsPoints",protection="full"}', value: 1}
          - {labels: '{alertname="ConSnapDriverMissing"}', value: 1}

  - name: a copy that is late or has failed alerts, and one that only trails does not
    interval: 1m
    input_series:
      - {series: 'consnap_copy_lag_seconds{protection="late",project="p",instance="1"}', values: 4000x20}
      - {series: 'consnap_copy_lag_seconds{protection="late",project="p",instance="2"}', values: 4000x20}
      - {series: 'consnap_copy_lag_seconds{protection="failed",project="p"}', values: 0x20}
      - {series: 'consnap_copy_lag_seconds{protection="hourly",project="p"}', values: 3000x20}
      - {series: 'consnap_protection_trouble{protection="late",project="p",cause="copy_behind"}', values: 1x20}
      - {series: 'consnap_protection_trouble{protection="failed",project="p",cause="copy_failed"}', values: 1x20}
      - {series: 'consnap_protection_trouble{protection="locked",project="p",cause="no_key"}', values: 1x20}
      - {series: 'consnap_reclamations{state="due"}', values: 0x20}
    promql_expr_test:
      - expr: count by (alertname, protection) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="ConSnapCopyBehind",protection="late"}', value: 1}
          - {labels: '{alertname="ConSnapCopyBehind",protection="failed"}', value: 1}
          - {labels: '{alertname="ConSnapKeyMissing"}', value: 1}
