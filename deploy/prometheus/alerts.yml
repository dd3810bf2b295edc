# Prometheus alerts for mirec. Every server reports the same feed-wide metrics, so the rules take their `max`.
# Per-worker counters are summed.
groups:
  - name: mirec
    rules:
      - alert: MirecAbsent
        expr: absent(mirec_redis_up)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No mirec server answers scrapes. With keys set, /metrics needs a viewer key.

      - alert: MirecRedisUnreachable
        expr: mirec_redis_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot reach Redis. Pages are degraded and events are refused."

      - alert: MirecStalePrices
        expr: max by (feed) (mirec_price_age_seconds) > 30
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Prices of {{ $labels.feed }} are stale. Caps hold but floors drift. Check the controller.

      - alert: MirecCountingLags
        expr: max by (feed) (mirec_lag_seconds) > 30
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Counting of {{ $labels.feed }} is {{ $value | humanizeDuration }} behind. Add partitions and controllers.

      - alert: MirecFloorAtRisk
        expr: |
          max by (feed, channel) (mirec_channel_projected_share) < 0.98 * max by (feed, channel) (mirec_channel_min_share)
          unless max by (feed, channel) (mirec_channel_status{status="idle"}) == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.channel }} of {{ $labels.feed }} is heading for {{ $value | humanizePercentage }}, below its floor."

      - alert: MirecChannelStarved
        expr: max by (feed, channel) (mirec_channel_status{status="starved"}) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.channel }} of {{ $labels.feed }} sends too few candidates to meet its floor."

      - alert: MirecGroupFloorAtRisk
        expr: |
          max by (feed, group) (mirec_group_projected_share) < 0.98 * max by (feed, group) (mirec_group_min_share)
          unless max by (feed, group) (mirec_group_status{status="idle"}) == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Group {{ $labels.group }} of {{ $labels.feed }} is heading for {{ $value | humanizePercentage }}, below its floor."

      - alert: MirecGroupStarved
        expr: max by (feed, group) (mirec_group_status{status="starved"}) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Group {{ $labels.group }} of {{ $labels.feed }} cannot meet its floor. Too few of its items are offered, or caps hold them back.

      - alert: MirecTotalAtRisk
        expr: |
          max by (feed, channel) (mirec_channel_projected_total) < 0.98 * max by (feed, channel) (mirec_channel_min_total)
          or max by (feed, group) (mirec_group_projected_total) < 0.98 * max by (feed, group) (mirec_group_min_total)
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.channel }}{{ $labels.group }} of {{ $labels.feed }} is heading for {{ $value | humanize }}, below its min_total."

      - alert: MirecBudgetOverspent
        expr: |
          max by (feed, channel) (mirec_channel_total) > max by (feed, channel) (mirec_channel_max_total)
          or max by (feed, group) (mirec_group_total) > max by (feed, group) (mirec_group_max_total)
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.channel }}{{ $labels.group }} of {{ $labels.feed }} is over its max_total. It was lowered, or spent by pages that mirec did not fill."

      - alert: MirecUnknownCosts
        expr: sum by (feed) (rate(mirec_unknown_costs_total[5m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Some candidates of {{ $labels.feed }} have a missing or negative cost. Under a budget they are left off pages.

      # The gauge can be 1 for a second or two when one batch of events is lost, which `for` ignores.
      - alert: MirecViewsOverdue
        expr: max by (feed, channel) (mirec_channel_views_overdue) == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Exposure events for {{ $labels.channel }} of {{ $labels.feed }} have stopped or dropped, so its share may read too low. Check its view tracking.

      # short_page is excluded, since a short page is the right answer to a request with few candidates.
      - alert: MirecDegradedPages
        expr: |
          sum by (feed, reason) (rate(mirec_degraded_pages_total{reason!="short_page"}[5m]))
          / on (feed) group_left sum by (feed) (rate(mirec_rank_requests_total{outcome="ok"}[5m])) > 0.01
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the pages of {{ $labels.feed }} are flagged {{ $labels.reason }}."

      - alert: MirecSlowPages
        expr: |
          1 - sum by (feed) (rate(mirec_rank_seconds_bucket{le="0.02"}[5m]))
          / sum by (feed) (rate(mirec_rank_seconds_count[5m])) > 0.01
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the pages of {{ $labels.feed }} take over 20 ms. Add workers."

      - alert: MirecRefusingRequests
        expr: |
          sum by (feed) (rate(mirec_rank_requests_total{outcome=~"shed|error"}[5m]))
          / sum by (feed) (rate(mirec_rank_requests_total[5m])) > 0.01
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the rank requests of {{ $labels.feed }} are shed or fail."

      - alert: MirecEventsLost
        expr: time() - max by (feed, kind) (mirec_last_loss_timestamp_seconds{kind!="restarted"} > 0) < 3600
        labels: { severity: critical }
        annotations:
          summary: Redis lost events of {{ $labels.feed }} ({{ $labels.kind }}). Send them again while late_events allows.

      - alert: MirecRedisRestarted
        expr: time() - max by (feed) (mirec_last_loss_timestamp_seconds{kind="restarted"} > 0) < 3600
        labels: { severity: warning }
        annotations:
          summary: Redis restarted or failed over, and may have lost the last events of {{ $labels.feed }}.

      - alert: MirecExposuresDropped
        expr: sum by (feed) (increase(mirec_logs_dropped_total{kind="exposures"}[10m])) > 0
        labels: { severity: critical }
        annotations:
          summary: Served items of {{ $labels.feed }} never reached Redis, and are missing from its counts.

      - alert: MirecEventsRejected
        expr: |
          sum by (feed) (rate(mirec_events_total{outcome="rejected"}[5m]))
          / sum by (feed) (rate(mirec_events_total[5m])) > 0.01
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the events of {{ $labels.feed }} are rejected. The replies say why."

      - alert: MirecBundleRefused
        expr: max by (feed) (mirec_model_refused) == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The new bundle of {{ $labels.feed }} was refused and the old model still serves. Run mirec check.

      - alert: MirecLogsIncomplete
        expr: min by (feed) (mirec_archive_logged_fraction) < 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Only {{ $value | humanizePercentage }} of the pages of {{ $labels.feed }} reach the training logs. Check the archiver's disk.

      - alert: MirecInputsSkipped
        expr: |
          sum by (feed, kind) (rate(mirec_skipped_inputs_total[5m]))
          / on (feed) group_left sum by (feed) (rate(mirec_rank_requests_total{outcome="ok"}[5m])) > 0.01
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Pages of {{ $labels.feed }} are made without a bad {{ $labels.kind }}. The replies' warnings say why.

      - alert: MirecFeatureDrift
        expr: max by (feed) (mirec_drifted_features) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} of the features of {{ $labels.feed }} are mostly absent, unreadable or out of range. The operators' page and mirec_feature_drift name them."

      - alert: MirecClickDrift
        expr: max by (feed) (mirec_click_drift) == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Clicks on {{ $labels.feed }} are far from what its model predicts. Check how they are reported, then retrain.

      - alert: MirecExperimentMismatch
        expr: max by (feed) (mirec_experiment_mismatch) == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The users of the experiment on {{ $labels.feed }} are out of proportion to the arms' weights, so it has no verdict.

      - alert: MirecArmAboveCap
        expr: max by (feed) (mirec_experiment_caps_exceeded) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A fixed or incumbent arm exceeds a cap of {{ $labels.feed }}, which may then not hold. mirec experiment names it.

      # `for` outlasts a first retry after a refusal, and the time until a CronJob first reports.
      - alert: MirecRetrainingStalled
        expr: max by (feed) (mirec_retraining_stalled) == 1
        for: 90m
        labels: { severity: warning }
        annotations:
          summary: Retraining of {{ $labels.feed }} cannot run, fails or is refused, so its model is ageing. The operators' page says why.
