package sim

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/sim/link"
)

// Every data packet carries IPv4 and TCP headers with a timestamp, and a full
// one is 1500 bytes.
const (
	MSS        cc.Bytes = 1448
	PacketSize cc.Bytes = 1500
)

// PhaseJitter is enough Flow.Jitter to keep flows from locking step with a
// drop-tail queue, which happens only in simulators and decides who loses packets.
const PhaseJitter = 500 * time.Microsecond

// Limits that keep a slip of the keyboard from using up memory or the clock's range.
const (
	maxFlows    = 100_000
	maxDuration = 365 * 24 * time.Hour
	minRTT      = 10 * time.Microsecond
	maxRTT      = 10 * time.Second
)

// Scenario is one experiment.
type Scenario struct {
	// Duration includes Warmup, which the totals leave out.
	Duration, Warmup time.Duration
	Seed             uint64
	Links            []Link
	Flows            []Flow
}

// Link is a bottleneck on the way to the receivers. Acknowledgments meet none.
// Delay is left at zero, since each flow has its own RTT.
type Link struct {
	Name string
	link.Config
	// Links with the same non-zero Luck lose the same packets, counting from the first.
	Luck int
}

// Flow is a sender with its receiver, or Count alike.
type Flow struct {
	// Name defaults to the algorithm's.
	Name string
	// Count of zero means one.
	Count int
	cc.Settings
	ECN bool
	// Resume is as in a route. Flows with the same Hosts share what is known of their
	// path, and so do the senders of one Flow.
	Resume config.Resume
	Hosts  string
	// MaxRate, if set, caps each sender's payload.
	MaxRate cc.Rate
	// Unpaced sends as soon as the window allows, as the papers' kernels did.
	Unpaced bool

	// Via names the links that it crosses. Empty means all, in order.
	Via []string
	// RTT is that of an empty path.
	RTT time.Duration
	// Jitter holds acknowledgments back in bunches for up to this long, as a busy host does.
	Jitter time.Duration
	// AckEvery is how many segments an acknowledgment covers. Zero means two.
	AckEvery int
	// ReceiveWindow of zero means the largest that TCP allows.
	ReceiveWindow cc.Bytes

	Start time.Duration
	Source
}

func (f Flow) name() string { return cmp.Or(f.Name, f.Algorithm) }

func (f Flow) count() int { return cmp.Or(f.Count, 1) }

// flowNames numbers the flows that share a name, so that results tell them apart.
func (s Scenario) flowNames() []string {
	total, seen := map[string]int{}, map[string]int{}
	for _, f := range s.Flows {
		total[f.name()]++
	}
	names := make([]string, len(s.Flows))
	for i, f := range s.Flows {
		name := f.name()
		if seen[name]++; total[name] > 1 {
			name = fmt.Sprintf("%s #%d", name, seen[name])
		}
		names[i] = name
	}
	return names
}

// BDPPackets returns how many full packets fill a path: its bandwidth-delay product.
func BDPPackets(rate cc.Rate, rtt time.Duration) int { return int(rate.Over(rtt) / PacketSize) }

// DefaultQueue holds a quarter of the bandwidth-delay product, and 100 packets at the least.
func DefaultQueue(rate cc.Rate, rtt time.Duration) int { return max(BDPPackets(rate, rtt)/4, 100) }

// Validate names the first fault.
func (s Scenario) Validate() error {
	switch {
	case s.Duration <= 0 || s.Duration > maxDuration:
		return fmt.Errorf("duration must be positive and at most a year, not %v", s.Duration)
	case s.Warmup < 0 || s.Warmup >= s.Duration:
		return fmt.Errorf("warmup (%v) must be from zero to less than the duration (%v)", s.Warmup, s.Duration)
	case len(s.Links) == 0:
		return errors.New("a scenario needs a link")
	case len(s.Flows) == 0:
		return errors.New("a scenario needs a flow")
	}
	links := make(map[string]bool, len(s.Links))
	for i, l := range s.Links {
		if err := l.validate(); err != nil {
			return fmt.Errorf("link %d (%s): %w", i+1, l.Name, err)
		}
		if links[l.Name] {
			return fmt.Errorf("two links are named %q", l.Name)
		}
		links[l.Name] = true
	}
	total := 0
	for i, f := range s.Flows {
		if err := s.validateFlow(f, links); err != nil {
			return fmt.Errorf("flow %d (%s): %w", i+1, f.name(), err)
		}
		if total += f.count(); total > maxFlows {
			return fmt.Errorf("more than %d flows", maxFlows)
		}
	}
	return nil
}

func (l Link) validate() error {
	switch {
	case l.Rate < 125:
		return errors.New("rate must be at least 1 kbit/s")
	case l.Queue < 1:
		return errors.New("queue must hold at least one packet")
	}
	return l.Validate()
}

func (s Scenario) linkIndex(name string) int {
	return slices.IndexFunc(s.Links, func(l Link) bool { return l.Name == name })
}

func (s Scenario) validateFlow(f Flow, links map[string]bool) error {
	crossed := map[string]bool{}
	for _, name := range f.Via {
		if !links[name] {
			return fmt.Errorf("no link is named %q", name)
		}
		if crossed[name] {
			return fmt.Errorf("it crosses link %q twice", name)
		}
		crossed[name] = true
	}
	switch {
	case f.Algorithm == "":
		return errors.New("it needs an algorithm")
	case f.Count < 0 || f.Count > maxFlows:
		return fmt.Errorf("count must be from 1 to %d, not %d", maxFlows, f.Count)
	case f.RTT < minRTT || f.RTT > maxRTT:
		return fmt.Errorf("rtt must be from %v to %v, not %v", minRTT, maxRTT, f.RTT)
	case f.Jitter < 0 || f.Jitter > maxRTT:
		return fmt.Errorf("jitter must be from 0 to %v, not %v", maxRTT, f.Jitter)
	case f.Start < 0 || f.Start >= s.Duration:
		return fmt.Errorf("start (%v) must lie within the duration (%v)", f.Start, s.Duration)
	case f.AckEvery < 0:
		return fmt.Errorf("ack_every must be positive, not %d", f.AckEvery)
	case f.MaxRate < 0:
		return errors.New("max_rate must not be negative")
	case f.ReceiveWindow != 0 && (f.ReceiveWindow < MSS || f.ReceiveWindow > maxReceiveWindow):
		return fmt.Errorf("receive_window must be from %d bytes to 1 GiB", MSS)
	}
	if err := f.validate(); err != nil {
		return err
	}
	return f.Validate()
}
