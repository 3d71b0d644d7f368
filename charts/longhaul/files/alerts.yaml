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
      - alert: LonghaulNoPolicy
        expr: longhaul_policy_missing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no policy ({{ $labels.reason }}), so its traffic goes direct. `longhaul status` says more."
      - alert: LonghaulProxyFailing
        # The counter alone misses failures before the first scrape.
        expr: increase(longhaul_sidecar_restarts_total[15m]) > 0 or longhaul_sidecar_up == 0
        labels: {severity: warning}
        annotations:
          summary: "The proxy in {{ $labels.instance }} crashed or cannot start. Flows whose bytes it held are reset."
      - alert: LonghaulDrainStalled
        # It goes on firing if the pod ends in that state.
        expr: last_over_time(longhaul_drain_undelivered_bytes[15m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} was last seen stopping with {{ $value | humanize }}B undelivered, which its sender takes for sent."
      - alert: LonghaulDataLost
        # From kube-state-metrics, since the sidecar is gone.
        expr: >-
          max by (namespace, pod) (max_over_time(kube_pod_init_container_status_terminated_reason{container="longhaul", reason=~"Error|OOMKilled"}[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: "The sidecar of {{ $labels.namespace }}/{{ $labels.pod }} ended in an error, so data may be lost even if its Job is Complete. See its termination message."
      - alert: LonghaulPodsMissed
        # The others are the API server's own count, which does not exist until it is 1.
        expr: >-
          sum(increase(longhaul_webhook_pods_total{result="failed"}[15m])) > 0
          or sum(increase(apiserver_admission_webhook_fail_open_count{name=~".*[.]inject[.]longhaul"}[15m])) > 0
          or sum(apiserver_admission_webhook_fail_open_count{name=~".*[.]inject[.]longhaul"}
          unless apiserver_admission_webhook_fail_open_count offset 15m)
        labels: {severity: warning}
        annotations:
          summary: "The webhook failed, so pods may have started without a sidecar. They lack the label longhaul/sidecar."
