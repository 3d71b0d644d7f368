package admin

import "github.com/prometheus/client_golang/prometheus"

// Absence is a reason for having no policy.
type Absence string

// Why the xDS server has given no policy.
const (
	Unanswered  Absence = "unanswered"
	Unreachable Absence = "unreachable"
	Denied      Absence = "denied"
	Rejected    Absence = "rejected"
)

// NotRunning is the Absence of a sidecar whose proxy has failed.
const NotRunning Absence = "not_running"

// PolicyState is the answer at /policy.
type PolicyState struct {
	Source string `json:"source"`
	// Version is empty while there is no policy.
	Version string `json:"version,omitempty"`
	Routes  int    `json:"routes"`
	// Reason says why there is none, and Cause does so in a clause that follows "because".
	Reason Absence `json:"reason,omitempty"`
	Cause  string  `json:"cause,omitempty"`
	// Awaited is set while readiness waits for a policy.
	Awaited bool `json:"awaited,omitempty"`
}

// AbsenceMetrics tells a proxy that lacks its policy from an idle one.
func AbsenceMetrics(state func() PolicyState) prometheus.Collector {
	missing := newFamily("policy_missing", "1 for the reason why the xDS server has given no policy yet, while there is no other.", "reason")
	return snapshot(func(out chan<- prometheus.Metric) {
		current := state().Reason
		for _, reason := range []Absence{Unanswered, Unreachable, Denied, Rejected} {
			out <- missing.of(oneIf(reason == current), string(reason))
		}
	})
}
