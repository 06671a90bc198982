# Every controller serves the same metrics, so each rule takes one value of them all. Only a
# protection that should be taking points has an age, so no rule fires for one that is at rest.
groups:
  - name: consnap
    rules:
      # The age is as old as the agent's last report: keep the 120 above its report_interval.
      - alert: ConSnapNewestPointStale
        expr: >-
          max by (protection, project) (consnap_newest_point_age_seconds)
          > 3 * max by (protection, project) (consnap_interval_seconds) + 120
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: >-
            The newest point of protection {{ $labels.protection }} is
            {{ $value | humanizeDuration }} old.
          remedy: "`openstack consnap protection show` gives the reason."

      - alert: ConSnapHistoryOverCap
        expr: >-
          max by (protection, project) (consnap_history_bytes)
          > 1.1 * max by (protection, project) (consnap_history_cap_bytes)
          and on (protection) consnap_newest_point_age_seconds
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: The history of protection {{ $labels.protection }} stays over its cap.
          remedy: Unpin points or raise the cap, for pinned points and the newest always stay.

      - alert: ConSnapRetentionCutShort
        expr: >-
          max by (protection, project) (consnap_history_seconds)
          and on (protection) consnap_protection_trouble{cause="cap_too_small"}
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: >-
            The cap of protection {{ $labels.protection }} cuts its history to
            {{ $value | humanizeDuration }}.
          remedy: "`openstack consnap protection show` gives the cap that would do."

      - alert: ConSnapQuotaStopsPoints
        expr: max by (protection, project) (consnap_protection_trouble{cause="storage_quota"})
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: The quota of project {{ $labels.project }} has no room for new points.
          remedy: Raise the quota, or have the project unpin points or delete a protection.

      - alert: ConSnapDriverMissing
        expr: count(count by (protection) (consnap_protection_trouble{cause="no_cold_restore"}))
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $value }} protected servers are on hosts where Nova cannot restore them."
          remedy: >-
            `openstack consnap service list --long` shows the hosts. Check nova-compute, its
            compute_driver and its access to the handover folder there.

      # The figures of an agent that is down are old.
      - alert: ConSnapPoolFilling
        expr: >-
          min by (pool) (
            consnap_pool_free_bytes / consnap_pool_capacity_bytes < 0.4
            and predict_linear(consnap_pool_free_bytes[1h], 6 * 3600) < 0
            and on (host) consnap_agent_up == 1
          )
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: At this rate, pool {{ $labels.pool }} is full within six hours.
          remedy: Add space, or lower the caps. `openstack consnap service list` names its hosts.

      - alert: ConSnapPoolAlmostFull
        expr: >-
          min by (pool) (
            consnap_pool_free_bytes / consnap_pool_capacity_bytes < 0.1
            and on (host) consnap_agent_up == 1
          )
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Pool {{ $labels.pool }} has {{ $value | humanizePercentage }} free.
          remedy: Add space, or delete protections. A full pool takes no new points.

      - alert: ConSnapCopyBehind
        expr: >-
          max by (protection, project) (consnap_copy_lag_seconds)
          and on (protection) consnap_protection_trouble{cause=~"copy_behind|copy_failed"}
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: >-
            The copy of protection {{ $labels.protection }} has failed or is late, and lacks the last
            {{ $value | humanizeDuration }}.
          remedy: "`openstack consnap protection show` gives an operator the copy's error."

      - alert: ConSnapKeyMissing
        expr: count(consnap_protection_trouble{cause="no_key"})
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Some protections take no points, for their hosts cannot get their keys.
          remedy: Check the key manager, and the controllers' logs.

      - alert: ConSnapAgentDown
        expr: max by (host) (consnap_agent_up) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The agent on {{ $labels.host }} has stopped reporting.
          remedy: Start it, or run `openstack consnap service delete` if the host is gone for good.

      # Without the metrics, the rules above are silent.
      - alert: ConSnapMetricsMissing
        expr: absent(consnap_reclamations)
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: No ConSnap controller gives metrics.
          remedy: Check the controllers, their database and [controller] metrics_port.
