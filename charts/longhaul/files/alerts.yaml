groups:
  - name: longhaul
    rules:
      - alert: LonghaulPolicyRefused
        expr: longhaul_policy_file_valid == 0 or longhaul_xds_rejecting == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses its new policy and keeps the last good one. Its log says why."
      - alert: LonghaulControlPlaneUnreachable
        expr: longhaul_xds_connected == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the control plane and gets no policy changes."
      - alert: LonghaulShortOfMemory
        expr: sum without (route, algorithm, limit) (rate(longhaul_limited_seconds_total{limit="memory"}[5m])) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Flows of {{ $labels.instance }} wait for buffers. Raise its memory limit."
      - alert: LonghaulHeavyRetransmission
        # Below 100 kB/s the ratio is noise.
        expr: >-
          rate(longhaul_retransmitted_bytes_total[5m]) / (rate(longhaul_sent_bytes_total[5m]) > 1e5) > 0.05
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} resends over 5% of route {{ $labels.route }}. If the path is policed, set max_rate."
