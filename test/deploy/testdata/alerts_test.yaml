# For `promtool test rules`. Instance "bad" should fire each alert and "good" none.
rule_files: [rules.json]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'longhaul_policy_file_valid{instance="bad"}', values: 1 0x30}
      - {series: 'longhaul_policy_file_valid{instance="good"}', values: 1 0 0 1x30}
      - {series: 'longhaul_xds_rejecting{instance="bad-sidecar"}', values: 0 1x30}
      - {series: 'longhaul_xds_rejecting{instance="good"}', values: 0x30}
      - {series: 'longhaul_xds_connected{instance="bad"}', values: 0x30}
      - {series: 'longhaul_xds_connected{instance="good"}', values: 1x15 0x10 1x5}
      - {series: 'longhaul_limited_seconds_total{instance="bad",route="a",algorithm="stcp",limit="memory"}', values: 0+20x30}
      - {series: 'longhaul_limited_seconds_total{instance="bad",route="b",algorithm="stcp",limit="memory"}', values: 0+20x30}
      - {series: 'longhaul_limited_seconds_total{instance="good",route="a",algorithm="stcp",limit="memory"}', values: 0+1x30}
      - {series: 'longhaul_limited_seconds_total{instance="good",route="a",algorithm="stcp",limit="window"}', values: 0+600x30}
      - {series: 'longhaul_sent_bytes_total{instance="bad",route="a"}', values: 0+100000000x30}
      - {series: 'longhaul_retransmitted_bytes_total{instance="bad",route="a"}', values: 0+10000000x30}
      - {series: 'longhaul_sent_bytes_total{instance="good",route="a"}', values: 0+100000000x30}
      - {series: 'longhaul_retransmitted_bytes_total{instance="good",route="a"}', values: 0+1000000x30}
      - {series: 'longhaul_sent_bytes_total{instance="good",route="quiet"}', values: 0+1000x30}
      - {series: 'longhaul_retransmitted_bytes_total{instance="good",route="quiet"}', values: 0+500x30}
      - {series: 'longhaul_policy_missing{instance="bad",reason="denied"}', values: 1x30}
      - {series: 'longhaul_policy_missing{instance="good",reason="unanswered"}', values: 0x22 1 1 1 1}
      - {series: 'longhaul_sidecar_restarts_total{instance="bad"}', values: 0x20 1x10}
      - {series: 'longhaul_sidecar_restarts_total{instance="good"}', values: 0 1x30}
      - {series: 'longhaul_sidecar_up{instance="bad-start"}', values: 0x30}
      - {series: 'longhaul_sidecar_up{instance="good"}', values: 1x30}
      - {series: 'longhaul_drain_undelivered_bytes{instance="bad"}', values: 0x15 10500000 stale}
      - {series: 'longhaul_drain_undelivered_bytes{instance="good"}', values: 0x23 5000 0}
      - {series: 'kube_pod_init_container_status_terminated_reason{namespace="a",pod="bad",container="longhaul",reason="Error"}', values: _x10 1 stale}
      - {series: 'kube_pod_init_container_status_terminated_reason{namespace="a",pod="good",container="longhaul",reason="Completed"}', values: 1x30}
      - {series: 'kube_pod_init_container_status_terminated_reason{namespace="a",pod="good",container="setup",reason="Error"}', values: 1x30}
      - {series: 'longhaul_webhook_pods_total{result="failed"}', values: 0x5 1x30}
      - {series: 'apiserver_admission_webhook_fail_open_count{name="other.example.com"}', values: 0+1x30}
      - {series: 'apiserver_admission_webhook_fail_open_count{name="labelled-namespaces.inject.longhaul"}', values: _x27 1x3}
    alert_rule_test:
      - eval_time: 25m
        alertname: LonghaulNoPolicy
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, reason: denied}
            exp_annotations: {summary: "bad has no policy (denied), so its traffic goes direct. `longhaul status` says more."}
      - eval_time: 25m
        alertname: LonghaulProxyFailing
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: The proxy in bad crashed or cannot start. Flows whose bytes it held are reset.}
          - exp_labels: {severity: warning, instance: bad-start}
            exp_annotations: {summary: The proxy in bad-start crashed or cannot start. Flows whose bytes it held are reset.}
      - eval_time: 25m
        alertname: LonghaulDrainStalled
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "bad was last seen stopping with 10.5MB undelivered, which its sender takes for sent."}
      - eval_time: 25m
        alertname: LonghaulDataLost
        exp_alerts:
          - exp_labels: {severity: critical, namespace: a, pod: bad}
            exp_annotations: {summary: "The sidecar of a/bad ended in an error, so data may be lost even if its Job is Complete. See its termination message."}
      - eval_time: 10m
        alertname: LonghaulPodsMissed
        exp_alerts: &missed
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The webhook failed, so pods may have started without a sidecar. They lack the label longhaul/sidecar."}
      - {eval_time: 25m, alertname: LonghaulPodsMissed, exp_alerts: []}
      - {eval_time: 30m, alertname: LonghaulPodsMissed, exp_alerts: *missed}
      - {eval_time: 2m, alertname: LonghaulPolicyRefused, exp_alerts: []}
      - eval_time: 25m
        alertname: LonghaulPolicyRefused
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: bad refuses its new policy and keeps the last good one. Its log says why.}
          - exp_labels: {severity: warning, instance: bad-sidecar}
            exp_annotations: {summary: bad-sidecar refuses its new policy and keeps the last good one. Its log says why.}
      - eval_time: 25m
        alertname: LonghaulControlPlaneUnreachable
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: bad cannot reach the control plane and gets no policy changes.}
      - eval_time: 25m
        alertname: LonghaulShortOfMemory
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: Flows of bad wait for buffers. Raise its memory limit.}
      - eval_time: 25m
        alertname: LonghaulHeavyRetransmission
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, route: a}
            exp_annotations: {summary: "bad resends over 5% of route a. If the path is policed, set max_rate."}
