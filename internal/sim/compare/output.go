package compare

import (
	"fmt"
	"io"
	"strings"

	"github.com/longhaul-proxy/longhaul/internal/sim"
	"github.com/longhaul-proxy/longhaul/internal/sim/report"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

// Stanza returns a configuration file with one route, for the chosen algorithm.
func (c *Comparison) Stanza() string {
	lines := []string{
		"version: 1",
		"routes:",
		"  - name: far-site",
		"    remote: [192.0.2.0/24] # put the far end's addresses here",
		"    algorithm: " + c.Choice.Algorithm,
	}
	flow := c.Path.Flows[0]
	if flow.CWV != "" {
		lines = append(lines, fmt.Sprintf("    cwv: %q", flow.CWV))
	}
	if flow.SlowStart != "" {
		lines = append(lines, "    slow_start: "+string(flow.SlowStart))
	}
	if flow.ECN {
		lines = append(lines, "    ecn: true")
	}
	if flow.MaxRate > 0 {
		lines = append(lines, "    max_rate: "+report.Number(report.Mbit(flow.MaxRate)*float64(max(flow.Count, 1)))+"Mbit")
	}
	return strings.Join(lines, "\n") + "\n"
}

// Figure plots each algorithm's run alone.
func (c *Comparison) Figure() report.Figure {
	return report.Timeline("Each algorithm alone", c.alone()...)
}

func (c *Comparison) alone() []sim.FlowResult {
	flows := make([]sim.FlowResult, len(c.Trials))
	for i, t := range c.Trials {
		flows[i] = t.Alone
	}
	return flows
}

// Write prints the comparison.
func (c *Comparison) Write(w io.Writer, format report.Format) error {
	switch format {
	case report.JSON:
		return report.WriteJSON(w, c.document())
	case report.Series:
		return report.WriteCSV(w, report.SeriesRows(c.alone()))
	case report.CSV:
		t := report.Table{{"algorithm", "alone_bps", "mean_queue_delay_seconds", "packets_resent", "beside_cubic_bps", "cubic_bps", "cubic_keeps", "chosen"}}
		for _, a := range c.document().Algorithms {
			t.Add(a.Name, a.Alone, report.Number(a.QueueDelay), a.Resent, a.Shared, a.Neighbour, report.Number(a.Keeps), a.Name == c.Choice.Algorithm)
		}
		return report.WriteCSV(w, t)
	default:
		_, err := io.WriteString(w, c.text())
		return err
	}
}

func (c *Comparison) text() string {
	t := report.Table{{"ALGORITHM", "ALONE", "QUEUE DELAY", "RESENT", "BESIDE CUBIC", "CUBIC GETS", "KEEPS"}}
	for _, a := range c.Trials {
		t.Add(a.Algorithm, units.FormatRate(a.Alone.Goodput), report.Millis(a.Alone.MeanQueueDelay), report.Percent(a.Alone.RetransmitRate(), 3),
			units.FormatRate(a.Shared), units.FormatRate(a.Neighbour), report.Percent(a.Keeps, 0))
	}
	s, link := c.Path, c.Path.Links[0]
	loss := link.Loss
	if link.LossEvery > 0 {
		loss += 1 / float64(link.LossEvery)
	}
	return fmt.Sprintf("%s, %v, a queue of %d packets, loss %g. Measured from %v to %v, seed %d.\n\n%v\n%s\n\n%s",
		units.FormatRate(link.Rate), s.Flows[0].RTT, link.Queue, loss, s.Warmup, s.Duration, s.Seed,
		t, strings.Join(c.Reasons, "\n"), c.Stanza())
}

type document struct {
	Version    int             `json:"version"`
	Algorithms []trialDocument `json:"algorithms"`
	Choice     string          `json:"choice"`
	Reasons    []string        `json:"reasons"`
	Config     string          `json:"config"`
}

type trialDocument struct {
	Name       string  `json:"algorithm"`
	Alone      int64   `json:"alone_bps"`
	QueueDelay float64 `json:"mean_queue_delay_seconds"`
	Resent     int64   `json:"packets_resent"`
	Shared     int64   `json:"beside_cubic_bps"`
	Neighbour  int64   `json:"cubic_bps"`
	Keeps      float64 `json:"cubic_keeps"`
}

func (c *Comparison) document() document {
	d := document{Version: report.Version, Choice: c.Choice.Algorithm, Reasons: c.Reasons, Config: c.Stanza()}
	for _, t := range c.Trials {
		d.Algorithms = append(d.Algorithms, trialDocument{
			Name: t.Algorithm, Alone: report.Bits(t.Alone.Goodput), QueueDelay: t.Alone.MeanQueueDelay.Seconds(),
			Resent: t.Alone.Retransmitted, Shared: report.Bits(t.Shared), Neighbour: report.Bits(t.Neighbour), Keeps: t.Keeps,
		})
	}
	return d
}
