package report

import (
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/term"
)

// Meter shows the progress of long work: a line that updates itself on a
// terminal, and now and then a plain line elsewhere. Short work shows nothing.
type Meter struct {
	out          io.Writer
	label        string
	terminal     bool
	began, drawn time.Time
}

// NewMeter starts the clock.
func NewMeter(out io.Writer, label string) *Meter {
	file, ok := out.(*os.File)
	terminal := ok && term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb"
	now := time.Now()
	return &Meter{out: out, label: label, terminal: terminal, began: now, drawn: now}
}

const meterWidth = 70

// Update is a sim.Progress.
func (m *Meter) Update(done float64) {
	interval := 10 * time.Second
	if m.terminal {
		interval = 250 * time.Millisecond
	}
	if done <= 0 || time.Since(m.drawn) < interval {
		return
	}
	m.drawn = time.Now()
	left := time.Duration(float64(m.drawn.Sub(m.began)) * (1 - done) / done)
	line := fmt.Sprintf("%s: %.0f%%, about %v left", m.label, 100*done, left.Round(time.Second))
	if m.terminal {
		fmt.Fprintf(m.out, "\r%-*s", meterWidth, line)
	} else {
		fmt.Fprintln(m.out, line)
	}
}

// Clear removes the line from a terminal.
func (m *Meter) Clear() {
	if m.terminal && m.drawn != m.began {
		fmt.Fprintf(m.out, "\r%*s\r", meterWidth, "")
	}
}
