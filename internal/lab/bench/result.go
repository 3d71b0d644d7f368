package bench

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"
)

// Metric names something measured, with its unit.
type Metric string

// The metrics. docs/bench.md says how each is taken.
const (
	goodput         Metric = "goodput_mbit_per_second"
	delivered       Metric = "delivered_bytes"
	burstTime       Metric = "burst_ms"
	neighbourShare  Metric = "neighbour_share"
	objectTime      Metric = "object_ms"
	smallObjectTime Metric = "object_256k_ms"
	midObjectTime   Metric = "object_2m_ms"
	largeObjectTime Metric = "object_16m_ms"
	resent          Metric = "retransmissions"
	queueDrops      Metric = "queue_drops"
	queueDelay      Metric = "queue_delay_ms"
	proxyCPU        Metric = "proxy_cores_per_gbit"
	machineCPU      Metric = "machine_cores_per_gbit"
	idleMemory      Metric = "idle_mib"
	busyMemory      Metric = "busy_mib"
	connectTime     Metric = "connect_ms"
	requestTime     Metric = "request_ms"
	connectRate     Metric = "connections_per_second"
	ackCostSmall    Metric = "ns_per_ack_at_1000"
	ackCostMid      Metric = "ns_per_ack_at_10000"
	ackCostLarge    Metric = "ns_per_ack_at_100000"
	ackAllocs       Metric = "allocations_per_ack"
)

// Metrics holds those that apply to a trial.
type Metrics map[Metric]float64

// resultVersion changes when an older reader would misread a result.
const resultVersion = 1

// Result is a run, or as much of one as has been done.
type Result struct {
	Version int       `json:"version"`
	Started time.Time `json:"started"`
	Machine Machine   `json:"machine"`
	// Planned exceeds the number of Trials if the run was cut short.
	Planned int     `json:"planned_trials"`
	Cases   []Case  `json:"cases"`
	Trials  []Trial `json:"trials"`
}

// Machine is where a run took place.
type Machine struct {
	CPU    string `json:"cpu"`
	Cores  int    `json:"cores"`
	Kernel string `json:"kernel"`
}

// Trial is one sender's turn at one case. It has either Metrics or an Error.
type Trial struct {
	Case     string        `json:"case"`
	Sender   Sender        `json:"sender"`
	Seed     int           `json:"seed"`
	Duration time.Duration `json:"duration_ns"`
	Metrics  Metrics       `json:"metrics,omitempty"`
	Error    string        `json:"error,omitempty"`
}

// Spread sums up a metric over seeds.
type Spread struct {
	Median float64 `json:"median"`
	Min    float64 `json:"min"`
	Max    float64 `json:"max"`
}

func spreadOf(values []float64) Spread {
	v := slices.Sorted(slices.Values(values))
	n := len(v)
	return Spread{Median: (v[(n-1)/2] + v[n/2]) / 2, Min: v[0], Max: v[n-1]}
}

// Cell sums up one sender's trials at one case.
type Cell struct {
	Case   string `json:"case"`
	Sender Sender `json:"sender"`
	// Trials includes those that Failed, which Metrics leaves out.
	Trials  int               `json:"trials"`
	Failed  int               `json:"failed"`
	Metrics map[Metric]Spread `json:"metrics"`
}

func (r *Result) cell(name string, sender Sender) Cell {
	c := Cell{Case: name, Sender: sender, Metrics: map[Metric]Spread{}}
	values := map[Metric][]float64{}
	for _, t := range r.Trials {
		if t.Case != name || t.Sender != sender {
			continue
		}
		if c.Trials++; t.Error != "" {
			c.Failed++
		}
		for m, v := range t.Metrics {
			values[m] = append(values[m], v)
		}
	}
	for m, v := range values {
		c.Metrics[m] = spreadOf(v)
	}
	return c
}

// cells returns a case's, in the order of their first trials.
func (r *Result) cells(name string) (cells []Cell) {
	for _, t := range r.Trials {
		if t.Case == name && !slices.ContainsFunc(cells, func(c Cell) bool { return c.Sender == t.Sender }) {
			cells = append(cells, r.cell(name, t.Sender))
		}
	}
	return cells
}

// Err says what keeps r from being a whole run. A missed target does not.
func (r *Result) Err() error {
	var faults []error
	for _, t := range r.Trials {
		if t.Error != "" {
			faults = append(faults, fmt.Errorf("%s, %s, seed %d: %s", t.Case, t.Sender, t.Seed, t.Error))
		}
	}
	if len(r.Trials) < r.Planned {
		faults = append(faults, fmt.Errorf("the run ended after %d of %d trials", len(r.Trials), r.Planned))
	}
	return errors.Join(faults...)
}

// Save writes r as JSON, with its cells and verdicts for other programs to read.
func (r *Result) Save(path string) error {
	saved := struct {
		*Result
		Cells   []Cell    `json:"cells"`
		Targets []Verdict `json:"targets"`
	}{Result: r, Targets: r.verdicts()}
	for _, c := range r.Cases {
		saved.Cells = append(saved.Cells, r.cells(c.Name)...)
	}
	text, err := json.MarshalIndent(saved, "", " ")
	if err != nil {
		return err
	}
	return os.WriteFile(path, append(text, '\n'), 0o666)
}

// Load reads what Save wrote. Cells and verdicts are worked out afresh.
func Load(path string) (*Result, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var r Result
	if err := json.Unmarshal(text, &r); err != nil {
		return nil, fmt.Errorf("%s is not a benchmark's result: %w", path, err)
	}
	if r.Version != resultVersion {
		return nil, fmt.Errorf("%s has version %d, and this longhaul reads results of version %d", path, r.Version, resultVersion)
	}
	return &r, nil
}
