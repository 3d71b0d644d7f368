package admin

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/longhaul-proxy/longhaul/control"
	"github.com/longhaul-proxy/longhaul/internal/daemon/policy"
)

// family describes a metric. It is a counter if its name ends in _total, and otherwise a gauge.
type family struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

func newFamily(name, help string, labels ...string) family {
	kind := prometheus.GaugeValue
	if strings.HasSuffix(name, "_total") {
		kind = prometheus.CounterValue
	}
	return family{prometheus.NewDesc("longhaul_"+name, help, labels, nil), kind}
}

func (f family) of(value float64, labels ...string) prometheus.Metric {
	m, err := prometheus.NewConstMetric(f.desc, f.kind, value, labels...)
	if err != nil {
		return prometheus.NewInvalidMetric(f.desc, err)
	}
	return m
}

// snapshot is a collector that reads its values at each scrape.
type snapshot func(chan<- prometheus.Metric)

func (snapshot) Describe(chan<- *prometheus.Desc)       {}
func (s snapshot) Collect(out chan<- prometheus.Metric) { s(out) }

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

func buildMetrics(version string) prometheus.Collector {
	info := newFamily("build_info", "Always 1; the label gives the program's version.", "version")
	return snapshot(func(out chan<- prometheus.Metric) { out <- info.of(1, version) })
}

// PolicyMetrics describes the policy in force.
func PolicyMetrics(current *policy.Current) prometheus.Collector {
	info := newFamily("policy_info", "Always 1; the labels identify the policy in force. Absent until there is one.", "version", "source")
	routes := newFamily("policy_routes", "Routes in the policy in force.")
	return snapshot(func(out chan<- prometheus.Metric) {
		table, source := current.Get()
		if table != nil {
			out <- info.of(1, table.Version(), source.String())
		}
		out <- routes.of(float64(len(table.Routes())))
	})
}

// FileMetrics describes the loads of a policy file.
func FileMetrics(file *policy.File) prometheus.Collector {
	valid := newFamily("policy_file_valid", "0 while the policy file on disk is refused, otherwise 1.")
	loads := newFamily("policy_file_loads_total", "Loads of the policy file.", "result")
	return snapshot(func(out chan<- prometheus.Metric) {
		s := file.Status()
		out <- valid.of(oneIf(s.Valid))
		out <- loads.of(float64(s.Accepted), "accepted")
		out <- loads.of(float64(s.Rejected), "rejected")
	})
}

// XDSMetrics describes an xDS client.
func XDSMetrics(client *control.Client) prometheus.Collector {
	connected := newFamily("xds_connected", "1 while a stream is open on which the xDS server has answered.")
	rejecting := newFamily("xds_rejecting", "1 while the latest xDS update stands refused or could not be applied.")
	updates := newFamily("xds_updates_total", "Listener and Cluster responses from the xDS server.", "result")
	failures := newFamily("xds_stream_failures_total", "xDS streams that broke or could not be opened.")
	return snapshot(func(out chan<- prometheus.Metric) {
		s := client.Status()
		out <- connected.of(oneIf(s.Connected))
		out <- rejecting.of(oneIf(s.Rejecting))
		out <- updates.of(float64(s.Accepted), "accepted")
		out <- updates.of(float64(s.Rejected), "rejected")
		out <- failures.of(float64(s.StreamFailures))
	})
}

// ControlMetrics describes an xDS server.
func ControlMetrics(server *control.Server) prometheus.Collector {
	nodes := newFamily("control_nodes", "Connected nodes, by whether they hold the policy that they were sent.", "state")
	rejections := newFamily("control_rejections_total", "Responses that a node refused.")
	return snapshot(func(out chan<- prometheus.Metric) {
		counts := map[control.NodeState]float64{control.NodeSynced: 0, control.NodePending: 0, control.NodeRejected: 0}
		for _, node := range server.Nodes() {
			counts[node.State]++
		}
		for state, n := range counts {
			out <- nodes.of(n, string(state))
		}
		out <- rejections.of(float64(server.Rejections()))
	})
}

// DrainMetrics describes a stop that is taking long.
func DrainMetrics(undeliveredBytes func() int64) prometheus.Collector {
	undelivered := newFamily("drain_undelivered_bytes", "What a stop that has lasted over a second has yet to deliver, otherwise 0.")
	return snapshot(func(out chan<- prometheus.Metric) { out <- undelivered.of(float64(undeliveredBytes())) })
}

// SidecarMetrics describes the proxy in a sidecar.
func SidecarMetrics(running bool, restarts int) prometheus.Collector {
	up := newFamily("sidecar_up", "1 while the sidecar's proxy runs, and 0 between attempts to start it.")
	restarted := newFamily("sidecar_restarts_total", "Times that the sidecar's proxy crashed, hung or could not start.")
	return snapshot(func(out chan<- prometheus.Metric) {
		out <- up.of(oneIf(running))
		out <- restarted.of(float64(restarts))
	})
}

// WebhookMetrics describes the admission webhook.
func WebhookMetrics[Result ~string](pods func() map[Result]int64) prometheus.Collector {
	seen := newFamily("webhook_pods_total", "Pods that asked for a sidecar, by what became of them.", "result")
	return snapshot(func(out chan<- prometheus.Metric) {
		for result, n := range pods() {
			out <- seen.of(float64(n), string(result))
		}
	})
}
