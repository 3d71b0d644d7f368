// Package bench measures the proxy against the kernel's TCP on the lab's
// emulated paths, side by side in one run, and judges the project's speed
// targets as ratios within that run.
package bench

import (
	"fmt"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/lab"
	"github.com/longhaul-proxy/longhaul/internal/sim/link"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

// Workload is what the applications do.
type Workload string

// The workloads.
const (
	Upload      Workload = "upload"      // the near host sends without end
	Download    Workload = "download"    // the far host does, with a tuned kernel's BBR
	Bursts      Workload = "bursts"      // the near host sends, idles and sends again
	Objects     Workload = "objects"     // it sends objects, each on a new connection
	Latency     Workload = "latency"     // one connect or one small request at a time
	Connections Workload = "connections" // many clients connect, ask once and leave
	AckCost     Workload = "ack-cost"    // the sender alone, in virtual time
)

// Case is a workload on a path, which is the same both ways.
type Case struct {
	Name     string   `json:"name"`
	Workload Workload `json:"workload"`
	// Flows is the number of connections at a time.
	Flows int           `json:"flows,omitzero"`
	Burst cc.Bytes      `json:"burst_bytes,omitzero"`
	Idle  time.Duration `json:"idle_ns,omitzero"`

	Rate    cc.Rate       `json:"bytes_per_second,omitzero"`
	RTT     time.Duration `json:"rtt_ns,omitzero"`
	Queue   int           `json:"queue_packets,omitzero"`
	Loss    float64       `json:"loss,omitzero"`
	Reorder float64       `json:"reorder,omitzero"`
	// Jitter is the most that is added to the RTT for a while. LaterRTT, if set, replaces
	// the RTT after a quarter of the trial.
	Jitter   time.Duration `json:"jitter_ns,omitzero"`
	LaterRTT time.Duration `json:"later_rtt_ns,omitzero"`
	// Policed makes Rate that of a token bucket, on a link ten times as fast.
	Policed bool `json:"policed,omitzero"`
	// Unmerged has packets arrive one by one, as without receive offload.
	Unmerged bool `json:"unmerged,omitzero"`
	// Neighbour adds a tuned kernel's CUBIC flow, which no proxy takes.
	Neighbour bool `json:"neighbour,omitzero"`
	// Lengthened, if set, is how many times the usual duration a trial takes.
	Lengthened int `json:"lengthened,omitzero"`
	// BusyHost keeps every core busy with other processes.
	BusyHost bool `json:"busy_host,omitzero"`

	// BothEnds gives the far host a proxy too, in the trials that have one.
	BothEnds bool `json:"both_ends,omitzero"`
	// Object, if set, is sent once by each flow, in place of usualObjects.
	Object cc.Bytes `json:"object_bytes,omitzero"`
	// Later, if set, is what the path becomes after the first object.
	Later LaterPath `json:"later,omitzero"`
}

// LaterPath is a changed bottleneck.
type LaterPath struct {
	Rate  cc.Rate `json:"bytes_per_second"`
	Queue int     `json:"queue_packets"`
}

type sizedObject struct {
	size   cc.Bytes
	metric Metric
}

var usualObjects = []sizedObject{{mebibyte / 4, smallObjectTime}, {2 * mebibyte, midObjectTime}, {16 * mebibyte, largeObjectTime}}

const (
	mebibyte cc.Bytes = 1 << 20
	gigabit           = 1000 * lab.Mbit
	// stockSendBuffer is Linux's default. A lab's hosts would inherit the machine's.
	stockSendBuffer = 4 * mebibyte
)

// Cases returns the whole matrix's. Unless a case is about its queue, that holds
// about a quarter of the bandwidth-delay product.
func Cases() []Case {
	vary := func(name string, change func(*Case)) Case {
		c := Case{Name: name, Workload: Upload, Flows: 1, Rate: gigabit, RTT: 100 * time.Millisecond, Queue: 2000}
		change(&c)
		return c
	}
	slowed := func(queue int) func(*Case) {
		return func(c *Case) {
			c.Workload, c.BothEnds, c.Object, c.Later = Objects, true, 16*mebibyte, LaterPath{gigabit / 10, queue}
		}
	}
	return []Case{
		vary("clean", func(*Case) {}),
		vary("loss-1e-5", func(c *Case) { c.Loss = 1e-5 }),
		vary("loss-1e-4", func(c *Case) { c.Loss = 1e-4 }),
		vary("loss-1e-3", func(c *Case) { c.Loss = 1e-3 }),
		vary("loss-1e-2", func(c *Case) { c.Loss = 1e-2 }),
		vary("2.4g", func(c *Case) { c.Rate, c.RTT, c.Queue = 2.4*gigabit, 120*time.Millisecond, 6000 }),
		vary("10g", func(c *Case) { c.Rate, c.Queue = 10*gigabit, 20000 }),
		vary("satellite", func(c *Case) { c.Rate, c.RTT, c.Queue = gigabit/10, 600*time.Millisecond, 1200 }),
		vary("300ms", func(c *Case) { c.RTT, c.Queue = 300*time.Millisecond, 6000 }),
		vary("shallow", func(c *Case) { c.Queue = 200 }),
		vary("reorder", func(c *Case) { c.Reorder = 0.01 }),
		vary("deep", func(c *Case) { c.Rate, c.RTT, c.Queue = gigabit/10, 50*time.Millisecond, 1600 }),
		vary("10m", func(c *Case) { c.Rate, c.RTT, c.Queue = gigabit/100, 20*time.Millisecond, 20 }),
		vary("5ms", func(c *Case) { c.RTT, c.Queue = 5*time.Millisecond, 400 }),
		vary("lossy-100m", func(c *Case) { c.Rate, c.RTT, c.Queue, c.Loss = gigabit/10, 40*time.Millisecond, 300, 1e-2 }),
		vary("policer", func(c *Case) { c.Rate, c.Policed = gigabit/10, true }),
		vary("jitter", func(c *Case) {
			c.Rate, c.RTT, c.Queue, c.Jitter = gigabit/10, 60*time.Millisecond, 250, 8*time.Millisecond
		}),
		vary("longer-route", func(c *Case) {
			c.Rate, c.RTT, c.Queue, c.LaterRTT = gigabit/10, 20*time.Millisecond, 400, 100*time.Millisecond
		}),
		vary("busy-host", func(c *Case) { c.Rate, c.RTT, c.Queue, c.BusyHost = gigabit/10, 50*time.Millisecond, 1600, true }),
		vary("shared", func(c *Case) { c.Neighbour = true }),
		vary("shared-100m", func(c *Case) { c.Rate, c.RTT, c.Queue, c.Neighbour = gigabit/10, 40*time.Millisecond, 80, true }),
		// So short a queue ends CUBIC's slow start at once, and it takes over 10 s to grow to a
		// quarter of the link. A trial of the usual length would measure only that.
		vary("shared-shallow", func(c *Case) {
			c.Rate, c.RTT, c.Queue, c.Neighbour, c.Lengthened = gigabit/5, 40*time.Millisecond, 45, true, 4
		}),
		vary("objects", func(c *Case) { c.Workload = Objects }),
		vary("objects-both-ends", func(c *Case) { c.Workload, c.BothEnds = Objects, true }),
		vary("objects-slowed", slowed(2000)),
		vary("objects-slowed-shallow", slowed(200)),
		vary("objects-crowd", func(c *Case) { c.Workload, c.BothEnds, c.Object, c.Flows = Objects, true, 2*mebibyte, 50 }),
		vary("bursts", func(c *Case) { c.Workload, c.Burst, c.Idle = Bursts, 32*mebibyte, time.Second }),
		vary("many-flows", func(c *Case) { c.Flows = 100 }),
		vary("download", func(c *Case) { c.Workload = Download }),
		vary("download-unmerged", func(c *Case) { c.Workload, c.Unmerged = Download, true }),
		// Long enough for the cores to fall asleep between packets, as on a WAN.
		vary("latency", func(c *Case) { c.Workload, c.RTT = Latency, 10*time.Millisecond }),
		// Short enough that the path would allow 16,000 a second.
		vary("connections", func(c *Case) { c.Workload, c.RTT, c.Flows = Connections, 2*time.Millisecond, 64 }),
		{Name: "ack-cost", Workload: AckCost},
	}
}

func (c Case) path() lab.Path {
	l := link.Config{Rate: c.Rate, Delay: c.RTT / 2, Queue: c.Queue, Loss: c.Loss, Reorder: c.Reorder}
	if c.Policed {
		l.Rate, l.Policer = 10*c.Rate, link.Policer{Rate: c.Rate, Burst: mebibyte}
	}
	return lab.Symmetric(l)
}

// firstObject is long enough to fill the path for a few round trips.
func (c Case) firstObject() cc.Bytes { return max(6*c.bdp()/mebibyte, 1) * mebibyte }

func (c Case) bdp() cc.Bytes { return c.Rate.Over(c.RTT) }

// tunedBuffer leaves room for a window of two BDPs, as much again held up
// behind a loss, and the kernel's overhead.
func (c Case) tunedBuffer() cc.Bytes { return max(128*mebibyte, 4*c.bdp()) }

// memoryLimit is the proxy's default, or as much more as the kernel's buffers grew.
func (c Case) memoryLimit() cc.Bytes { return max(512*mebibyte, 2*c.tunedBuffer()) }

// bulk reports whether the case moves enough data to have a goodput.
func (c Case) bulk() bool {
	return c.Workload == Upload || c.Workload == Download || c.Workload == Bursts
}

// Description says what the case is, in one line.
func (c Case) Description() string {
	if c.Workload == AckCost {
		return fmt.Sprintf("the sender alone, at three windows, with one segment in %d lost", ackLossPeriod)
	}
	text := fmt.Sprintf("%s, %v, queue %d", units.FormatRate(c.Rate), c.RTT, c.Queue)
	if c.Loss > 0 {
		text += fmt.Sprintf(", loss %g", c.Loss)
	}
	if c.Reorder > 0 {
		text += fmt.Sprintf(", %g%% reordered", 100*c.Reorder)
	}
	for _, trait := range []struct {
		has  bool
		text string
	}{
		{c.Policed, "policed"}, {c.Unmerged, "unmerged"}, {c.Neighbour, "beside tuned CUBIC"}, {c.BothEnds, "a proxy at both ends"},
		{c.Jitter > 0, fmt.Sprint("jitter ", c.Jitter)}, {c.LaterRTT > 0, fmt.Sprint("then ", c.LaterRTT)}, {c.BusyHost, "every core busy"},
		{c.Later.Rate > 0, fmt.Sprintf("then %s and queue %d", units.FormatRate(c.Later.Rate), c.Later.Queue)},
	} {
		if trait.has {
			text += ", " + trait.text
		}
	}
	switch {
	case c.Object > 0:
		text += fmt.Sprintf(", %d × %s on new connections", c.Flows, units.FormatSize(c.Object))
	case c.Workload == Objects:
		text += ", objects on new connections"
	case c.Workload == Download:
		text += ", receiving from a tuned kernel's BBR"
	case c.Workload == Bursts:
		text += fmt.Sprintf(", %s after each %v idle", units.FormatSize(c.Burst), c.Idle)
	case c.Workload == Latency:
		text += ", one small request at a time"
	case c.Workload == Connections:
		text += fmt.Sprintf(", %d clients with one request a connection", c.Flows)
	case c.Flows > 1:
		text += fmt.Sprintf(", %d flows", c.Flows)
	}
	return text
}

// Sender names a column: a setting of the near host's kernel, or one of the
// proxy's algorithms on a stock kernel.
type Sender string

// The kernel's columns.
const (
	stockCubic Sender = "kernel-cubic"
	tunedCubic Sender = "kernel-cubic-tuned"
	stockBBR   Sender = "kernel-bbr"
	tunedBBR   Sender = "kernel-bbr-tuned"
)

// The proxy's default, and the senders that change one setting of an algorithm.
const (
	auto        Sender = config.AutoAlgorithm
	coldAuto    Sender = "auto-cold"
	hyStartSTCP Sender = "stcp-hystart"
)

// Senders returns the whole matrix's, the kernel's first.
func Senders() []Sender {
	all := []Sender{stockCubic, tunedCubic, stockBBR, tunedBBR}
	for _, a := range cc.Algorithms() {
		all = append(all, Sender(a.Name))
	}
	return append(all, coldAuto, hyStartSTCP)
}

// route returns the proxy's algorithm, and the other keys of its route as YAML.
func (s Sender) route() (algorithm, keys string) {
	switch s {
	case coldAuto:
		return string(auto), "resume: false"
	case hyStartSTCP:
		return "stcp", "slow_start: " + string(cc.SlowStartHyStart)
	}
	return string(s), ""
}

func (s Sender) tuned() bool { return s == tunedCubic || s == tunedBBR }

func (s Sender) proxied() bool { return !s.tuned() && s != stockCubic && s != stockBBR }

// kernelAlgorithm is what the application's socket uses.
func (s Sender) kernelAlgorithm() string {
	if s == stockBBR || s == tunedBBR {
		return "bbr"
	}
	return "cubic"
}
