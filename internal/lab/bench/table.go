package bench

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/longhaul-proxy/longhaul/internal/sim/report"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

// column shows one metric.
type column struct {
	metric   Metric
	heading  string
	decimals int
	// ranged columns show the least and the greatest over seeds too.
	ranged bool
}

var columns = []column{
	{goodput, "Mbit/s", 0, true},
	{neighbourShare, "neighbour's share", 2, true},
	{objectTime, "object ms", 0, true},
	{smallObjectTime, "256 KiB ms", 0, true},
	{midObjectTime, "2 MiB ms", 0, true},
	{largeObjectTime, "16 MiB ms", 0, true},
	{burstTime, "burst ms", 0, false},
	{connectTime, "connect ms", 2, true},
	{requestTime, "request ms", 2, true},
	{connectRate, "connections/s", 0, true},
	{ackCostSmall, "ns/ACK at 1,000", 0, true},
	{ackCostMid, "at 10,000", 0, true},
	{ackCostLarge, "at 100,000", 0, true},
	{ackAllocs, "allocations/ACK", 4, false},
	{resent, "resent", 0, false},
	{queueDrops, "drops", 0, false},
	{queueDelay, "queue ms", 1, false},
	{proxyCPU, "proxy CPU", 2, false},
	{machineCPU, "all CPU", 2, false},
	{idleMemory, "idle MiB", 0, false},
	{busyMemory, "busy MiB", 0, false},
}

func (c column) format(cell Cell) string {
	s, ok := cell.Metrics[c.metric]
	switch {
	case !ok:
		return "-"
	case c.ranged && cell.Trials-cell.Failed > 1:
		return fmt.Sprintf("%.[1]*[2]f (%.[1]*[3]f-%.[1]*[4]f)", c.decimals, s.Median, s.Min, s.Max)
	default:
		return fmt.Sprintf("%.*f", c.decimals, s.Median)
	}
}

// columnsOf returns those for which some cell has a figure.
func columnsOf(cells ...Cell) []column {
	return slices.DeleteFunc(slices.Clone(columns), func(c column) bool {
		return !slices.ContainsFunc(cells, func(cell Cell) bool { _, ok := cell.Metrics[c.metric]; return ok })
	})
}

const legend = `Figures are medians over seeds, with the least and the greatest in brackets.
Receivers have the same large buffers in every row: %s, or four BDPs if that is more.
A tuned kernel has as large a send buffer and no slow start after idle. The other
senders, and the applications behind the proxy, have Linux's default of 4 MiB.
CPU is in cores per Gbit/s; "all CPU" includes the emulator and both applications.
Memory is the proxy's resident set, or what waits in the kernel's sending sockets.
`

// Text returns a table for each case, and last that of the targets.
func (r *Result) Text(markdown bool) string {
	render, title := report.Table.String, "\n%s\n"
	if markdown {
		render, title = report.Table.Markdown, "\n### %s\n\n"
	}
	var out strings.Builder
	m := r.Machine
	fmt.Fprintf(&out, "%s, %d cores, Linux %s, %s.\n", m.CPU, m.Cores, m.Kernel, r.Started.UTC().Format("2006-01-02 15:04 MST"))
	fmt.Fprintf(&out, legend, units.FormatSize(Case{}.tunedBuffer()))
	for _, c := range r.Cases {
		i := slices.IndexFunc(r.Trials, func(t Trial) bool { return t.Case == c.Name })
		if i < 0 {
			continue
		}
		fmt.Fprintf(&out, title, fmt.Sprintf("%s: %s; trials of %v", c.Name, c.Description(), r.Trials[i].Duration))
		out.WriteString(render(caseTable(r.cells(c.Name))))
	}
	table, tally := targetTable(r.verdicts())
	fmt.Fprintf(&out, title, "Targets: "+tally)
	if len(table) > 1 {
		out.WriteString(render(table))
	}
	return out.String()
}

func caseTable(cells []Cell) report.Table {
	shown := columnsOf(cells...)
	table := report.Table{{"sender", "trials"}}
	for _, c := range shown {
		table[0] = append(table[0], c.heading)
	}
	for _, cell := range cells {
		row := []string{string(cell.Sender), fmt.Sprint(cell.Trials)}
		if cell.Failed > 0 {
			row[1] = fmt.Sprintf("%d of %d FAILED", cell.Failed, cell.Trials)
		}
		for _, c := range shown {
			row = append(row, c.format(cell))
		}
		table = append(table, row)
	}
	return table
}

// targetTable leaves out the targets that were not run, and counts them all.
func targetTable(verdicts []Verdict) (table report.Table, tally string) {
	table.Add("target", "bound", "measured", "outcome")
	count := map[Outcome]int{}
	for _, v := range verdicts {
		figure := "-"
		if v.Figure != nil {
			figure = fourDigits(*v.Figure)
		}
		if count[v.Outcome]++; v.Outcome != notRun {
			table.Add(v.Case+": "+v.What, v.Bound, figure, v.Outcome)
		}
	}
	var parts []string
	for _, o := range []Outcome{met, missed, failed, notRun} {
		if count[o] > 0 {
			parts = append(parts, fmt.Sprint(count[o], " ", strings.ToLower(string(o))))
		}
	}
	return table, strings.Join(parts, ", ")
}

// fourDigits is enough to show on which side of its bound a close figure lies.
func fourDigits(x float64) string {
	whole := len(fmt.Sprint(int64(math.Abs(x))))
	return fmt.Sprintf("%.*f", max(4-whole, 0), x)
}

// summary is a trial's first figures, for a line of progress.
func (t Trial) summary() string {
	if t.Error != "" {
		cause, _, _ := strings.Cut(t.Error, "\n")
		return "FAILED: " + cause
	}
	cell := (&Result{Trials: []Trial{t}}).cell(t.Case, t.Sender)
	var parts []string
	for _, c := range columnsOf(cell) {
		if c.ranged || c.metric == queueDrops {
			parts = append(parts, c.format(cell)+" "+c.heading)
		}
	}
	return strings.Join(parts, ", ")
}
