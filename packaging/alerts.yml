# Prometheus's alert rules for the metrics of `shingle array status --prometheus`.
groups:
  - name: shingle
    rules:
      - alert: ShingleNoMetrics
        expr: absent(shingle_array_served)
        for: 15m
        labels: {severity: critical}
        annotations: {summary: "No array is reported. Its drives may all be gone."}
      - alert: ShingleNotServed
        expr: shingle_array_served == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Array {{ $labels.uuid }} is not served."}
      - alert: ShingleDataLost
        expr: shingle_array_lost_bytes > 0
        labels: {severity: critical}
        annotations: {summary: "Array {{ $labels.uuid }} has lost data. Keep it mounted, and run `shingle array lost`."}
      - alert: ShingleDegraded
        expr: shingle_array_state{state=~"degraded|failed"} == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Array {{ $labels.uuid }} is in the state {{ $labels.state }}."}
      - alert: ShingleMemberAiling
        expr: shingle_member_ailing == 1
        labels: {severity: warning}
        annotations: {summary: "Member {{ $labels.slot }} of array {{ $labels.uuid }} is ailing. Replace it."}
      - alert: ShingleMemberErrors
        expr: increase(shingle_member_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "Member {{ $labels.slot }} of array {{ $labels.uuid }} has had errors. Scrub the array."}
      - alert: ShingleScrubOverdue
        expr: time() - shingle_array_last_scrub_timestamp_seconds > 45 * 86400
        labels: {severity: warning}
        annotations: {summary: "Array {{ $labels.uuid }} has finished no scrub for 45 days."}
      - alert: ShingleSlowedByCleaning
        expr: shingle_array_slowed_by_cleaning == 1
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "Writes to array {{ $labels.uuid }} wait for cleaning. Run `fstrim`."}
      - alert: ShingleNeedsAttention
        expr: shingle_array_needs_attention == 1
        for: 1d
        labels: {severity: warning}
        annotations: {summary: "`shingle array status` has had a next step for array {{ $labels.uuid }} for a day."}
