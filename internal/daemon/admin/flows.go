package admin

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/longhaul-proxy/longhaul/proxy"
)

var limits = []proxy.Limit{proxy.LimitApplication, proxy.LimitWindow, proxy.LimitReceiver, proxy.LimitRate, proxy.LimitMemory}

// ProxyMetrics describes a proxy's flows, by route and algorithm.
func ProxyMetrics(stats func() proxy.Stats) prometheus.Collector {
	byRoute := func(name, help string) family { return newFamily(name, help, "route", "algorithm") }
	var (
		opened        = byRoute("flows_opened_total", "Connections that the proxy took.")
		active        = byRoute("flows_active", "Connections that the proxy carries now.")
		failed        = byRoute("flows_failed_total", "Flows that never connected, or ended in a reset or a timeout.")
		sent          = byRoute("sent_bytes_total", "Payload that peers have acknowledged.")
		received      = byRoute("received_bytes_total", "Payload taken from peers.")
		resentBytes   = byRoute("retransmitted_bytes_total", "Payload sent again.")
		resent        = byRoute("retransmissions_total", "Segments sent again.")
		losses        = byRoute("loss_events_total", "Congestion episodes that a loss or an ECN mark started.")
		timeouts      = byRoute("timeouts_total", "Expiries of the retransmission timer.")
		limited       = newFamily("limited_seconds_total", "Time that flows spent under each limit, summed over flows.", "route", "algorithm", "limit")
		declined      = newFamily("flows_declined_total", "Connections that the proxy saw and sent direct.", "reason")
		joins         = newFamily("joins_total", "Connections that the proxy took from the kernel.", "reason")
		leaves        = newFamily("leaves_total", "Flows that the proxy gave back to the kernel.", "reason")
		panics        = newFamily("flow_panics_total", "Flows that were reset because their handling panicked.")
		dropped       = newFamily("packets_dropped_total", "Packets that the proxy took and then discarded.", "reason")
		buffered      = newFamily("buffer_used_bytes", "Memory that flows and their data hold.")
		bufferedLimit = newFamily("buffer_limit_bytes", "The most memory that flows may hold.")
	)
	return snapshot(func(out chan<- prometheus.Metric) {
		s := stats()
		for _, r := range s.Routes {
			for f, value := range map[family]int64{
				opened: r.Opened, active: r.Active, failed: r.Failed,
				sent: int64(r.Sent), received: int64(r.Received), resentBytes: int64(r.Retransmitted),
				resent: r.Retransmissions, losses: r.LossEvents, timeouts: r.Timeouts,
			} {
				out <- f.of(float64(value), r.Route, r.Algorithm)
			}
			for _, limit := range limits {
				out <- limited.of(r.Limited[limit].Seconds(), r.Route, r.Algorithm, string(limit))
			}
		}
		for f, byReason := range map[family]map[string]int64{declined: s.Declined, joins: s.Joins, leaves: s.Leaves, dropped: s.Dropped} {
			for reason, n := range byReason {
				out <- f.of(float64(n), reason)
			}
		}
		out <- panics.of(float64(s.Panics))
		out <- buffered.of(float64(s.Buffered))
		out <- bufferedLimit.of(float64(s.BufferLimit))
	})
}

// Histograms holds samples of flows' round-trip times and windows.
type Histograms struct{ rtt, window *prometheus.HistogramVec }

// NewHistograms returns empty histograms.
func NewHistograms() *Histograms {
	histogram := func(name, help string, buckets []float64) *prometheus.HistogramVec {
		return prometheus.NewHistogramVec(prometheus.HistogramOpts{Name: name, Help: help, Buckets: buckets}, []string{"route", "algorithm"})
	}
	return &Histograms{
		rtt: histogram("longhaul_rtt_seconds", "Smoothed round-trip time, sampled for each flow periodically and when it closes.",
			[]float64{.001, .005, .01, .02, .035, .05, .075, .1, .125, .15, .2, .3, .5, 1, 2}),
		window: histogram("longhaul_congestion_window_bytes", "Congestion window, sampled for each flow periodically and when it closes.",
			prometheus.ExponentialBuckets(16<<10, 2, 15)),
	}
}

// Observe takes one sample, unless the flow has no round trip behind it.
func (h *Histograms) Observe(f proxy.Flow) {
	if f.RTT > 0 {
		h.rtt.WithLabelValues(f.Route, f.Algorithm).Observe(f.RTT.Seconds())
		h.window.WithLabelValues(f.Route, f.Algorithm).Observe(float64(f.Window))
	}
}

// Describe implements prometheus.Collector.
func (h *Histograms) Describe(out chan<- *prometheus.Desc) {
	h.rtt.Describe(out)
	h.window.Describe(out)
}

// Collect implements prometheus.Collector.
func (h *Histograms) Collect(out chan<- prometheus.Metric) {
	h.rtt.Collect(out)
	h.window.Collect(out)
}
