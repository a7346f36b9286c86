# For `promtool test rules`, which packaging/check-alerts runs.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: each fault raises its alert, and a sound array none
    interval: 1m
    input_series:
      - {series: 'shingle_array_served{uuid="sound"}', values: 1+0x1500}
      - {series: 'shingle_array_state{uuid="sound",state="clean"}', values: 1+0x1500}
      - {series: 'shingle_array_state{uuid="sound",state="degraded"}', values: 0+0x1500}
      - {series: 'shingle_array_lost_bytes{uuid="sound"}', values: 0+0x1500}
      - {series: 'shingle_member_ailing{uuid="sound",slot="0"}', values: 0+0x1500}
      - {series: 'shingle_member_errors_total{uuid="sound",slot="0"}', values: 7+0x1500}
      - {series: 'shingle_array_last_scrub_timestamp_seconds{uuid="sound"}', values: 0+0x1500}
      - {series: 'shingle_array_slowed_by_cleaning{uuid="sound"}', values: 0+0x1480 1+0x20}
      - {series: 'shingle_array_needs_attention{uuid="sound"}', values: 0+0x1500}
      - {series: 'shingle_array_served{uuid="bad"}', values: 0+0x1500}
      - {series: 'shingle_array_state{uuid="bad",state="degraded"}', values: 1+0x1500}
      - {series: 'shingle_array_lost_bytes{uuid="bad"}', values: 4096+0x1500}
      - {series: 'shingle_member_ailing{uuid="bad",slot="0"}', values: 1+0x1500}
      - {series: 'shingle_member_errors_total{uuid="bad",slot="0"}', values: 0+1x1500}
      - {series: 'shingle_array_last_scrub_timestamp_seconds{uuid="bad"}', values: -4000000+0x1500}
      - {series: 'shingle_array_slowed_by_cleaning{uuid="bad"}', values: 1+0x1500}
      - {series: 'shingle_array_needs_attention{uuid="bad"}', values: 1+0x1500}
    promql_expr_test:
      - expr: count by (alertname, uuid) (ALERTS{alertstate="firing"})
        eval_time: 1490m
        exp_samples:
          - {labels: '{alertname="ShingleNotServed",uuid="bad"}', value: 1}
          - {labels: '{alertname="ShingleDataLost",uuid="bad"}', value: 1}
          - {labels: '{alertname="ShingleDegraded",uuid="bad"}', value: 1}
          - {labels: '{alertname="ShingleMemberAiling",uuid="bad"}', value: 1}
          - {labels: '{alertname="ShingleMemberErrors",uuid="bad"}', value: 1}
          - {labels: '{alertname="ShingleScrubOverdue",uuid="bad"}', value: 1}
          - {labels: '{alertname="ShingleSlowedByCleaning",uuid="bad"}', value: 1}
          - {labels: '{alertname="ShingleNeedsAttention",uuid="bad"}', value: 1}
  - name: silence is an alert too
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="ShingleNoMetrics"}', value: 1}
