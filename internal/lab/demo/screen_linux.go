package demo

import (
	"fmt"
	"io"
	"math"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"golang.org/x/term"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
	"github.com/longhaul-proxy/longhaul/internal/sim/link"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

// row is the outcome of one transfer.
type row struct {
	sender string
	result lab.Result
	wan    link.Counters
	// objects has the times of those that did not take too long.
	objects []time.Duration
}

// screen writes the demo's report. On a terminal, the current transfer's line
// is redrawn as it goes.
type screen struct {
	out      io.Writer
	config   Config
	terminal bool
}

func newScreen(out io.Writer, c Config) *screen {
	file, ok := out.(*os.File)
	return &screen{out: out, config: c, terminal: ok && term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb"}
}

func (s *screen) introduce(sendBuffer, receiveBuffer cc.Bytes) {
	c := s.config
	fmt.Fprintf(s.out, "Path:    %s, %v round trip, %d-packet queue, loss %g", units.FormatRate(c.Rate), c.RTT, c.Queue, c.Loss)
	if c.Reorder > 0 {
		fmt.Fprintf(s.out, ", reordering %g", c.Reorder)
	}
	fmt.Fprintf(s.out, "\nSockets: kernel %s, this host's buffers (send up to %s, receive %s)\n",
		kernelAlgorithm, units.FormatSize(sendBuffer), units.FormatSize(receiveBuffer))
	fmt.Fprintf(s.out, "Each run is the same program sending for %v, slow start included.\n", c.Duration)
	fmt.Fprintln(s.out, "The tuned kernel has BBR, a large send buffer, and no slow start after idle.")
	if needed := c.receiveBuffer(); receiveBuffer < needed {
		fmt.Fprintf(s.out, "No sender can fill this path against that receive buffer, so in every run\n"+
			"the far host's net.ipv4.tcp_rmem is raised to %s.\n", units.FormatSize(needed))
	}
	fmt.Fprintln(s.out)
}

func (s *screen) progress(sender string, rate cc.Rate, elapsed time.Duration) {
	if s.terminal {
		s.endProgress()
		fmt.Fprintf(s.out, "%s  %3.0fs", s.bar(sender, rate), elapsed.Seconds())
	}
}

func (s *screen) endProgress() {
	if s.terminal {
		fmt.Fprint(s.out, "\r\x1b[K")
	}
}

func (s *screen) finished(r row) {
	s.endProgress()
	fmt.Fprintln(s.out, s.bar(r.sender, r.result.Rate()))
}

// bar draws rate as a share of the path's.
func (s *screen) bar(sender string, rate cc.Rate) string {
	const width = 36
	filled := int(math.Round(min(float64(rate/s.config.Rate), 1) * width))
	return fmt.Sprintf("%-18s [%-*s] %12s", sender, width, strings.Repeat("#", filled), units.FormatRate(rate))
}

// summarize compares each row with the first.
func (s *screen) summarize(rows []row) error {
	table := tabwriter.NewWriter(s.out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\nSENDER\tGOODPUT\tVS DIRECT\tVERIFIED\tRANDOM LOSSES\tQUEUE DROPS")
	for _, r := range rows {
		ratio := "-"
		if base := rows[0].result.Rate(); base > 0 {
			ratio = fmt.Sprintf("%.1fx", r.result.Rate()/base)
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%d\t%d\n", r.sender, units.FormatRate(r.result.Rate()), ratio,
			units.FormatSize(r.result.Bytes), r.wan.RandomDrops, r.wan.QueueDrops)
	}
	s.listObjects(table, rows)
	fmt.Fprintln(table, "\nEvery byte received matched the byte sent.")
	return table.Flush()
}

func (s *screen) listObjects(table io.Writer, rows []row) {
	sizes := s.config.objects()
	if len(sizes) == 0 {
		return
	}
	fmt.Fprint(table, "\nThen objects, each on a new connection, from the connect to the reply:\n\nSENDER")
	for _, size := range sizes {
		fmt.Fprint(table, "\t", units.FormatSize(size))
	}
	for _, r := range rows {
		fmt.Fprint(table, "\n", r.sender)
		for i := range sizes {
			if i < len(r.objects) {
				fmt.Fprintf(table, "\t%d ms", r.objects[i].Milliseconds())
			} else {
				fmt.Fprint(table, "\tover ", s.config.Duration)
			}
		}
	}
	fmt.Fprintln(table)
}
