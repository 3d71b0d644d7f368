package e2e

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
	"github.com/longhaul-proxy/longhaul/internal/sim/link"
)

// On these signals a churning proxy joins every connection, or leaves it. It stops
// churning by itself at the first.
const joinAll, leaveAll = syscall.SIGUSR1, syscall.SIGUSR2

// episode is a short scenario, of a few dozen packets.
type episode struct {
	name string
	// options are for both ends, and dialOptions for the client.
	options, dialOptions []lab.SocketOption
	// lose says whether the client's nth data packet is lost.
	lose func(n int) bool
	run  func(c, s socket) string
	want string
}

// startingAt chooses a socket's first sequence number. TCP_REPAIR is left again before the connect.
func startingAt(number int) lab.SocketOption {
	return func(fd int) error {
		const sendQueue = 2
		return errors.Join(
			tcpOption(unix.TCP_REPAIR, 1)(fd), tcpOption(unix.TCP_REPAIR_QUEUE, sendQueue)(fd),
			tcpOption(unix.TCP_QUEUE_SEQ, number)(fd), tcpOption(unix.TCP_REPAIR, 0)(fd))
	}
}

// pass sends checked bytes one way, to a reader that first waits.
func pass(from, to socket, size cc.Bytes, wait time.Duration) string {
	from.allow(patience)
	to.allow(patience)
	sent := make(chan error, 1)
	go func() { sent <- lab.NewStream(0).Send(from, size) }()
	time.Sleep(wait)
	_, err := io.CopyN(lab.NewStream(0), to, int64(size))
	return outcome(errors.Join(err, <-sent))
}

// An episode begins after warmRounds exchanges of warmSize, which let a joined flow split.
const warmRounds, warmSize = 6, 3000

func converse(c, s socket) string {
	if result := pass(c, s, warmSize, 0); result != "ok" {
		return result
	}
	return pass(s, c, warmSize, 0)
}

var episodes = []episode{
	{
		name: "loss recovery", lose: func(n int) bool { return n == 3 || n == 4 || n == 12 }, want: "ok ok",
		run: func(c, s socket) string { return pass(c, s, 24*KiB, 0) + " " + converse(c, s) },
	},
	{
		name: "a shut window", options: []lab.SocketOption{socketOption(unix.SO_RCVBUF, 4096)}, want: "ok ok",
		run: func(c, s socket) string { return pass(c, s, 16*KiB, 60*ms) + " " + converse(c, s) },
	},
	{name: "a half close", want: "ok EOF ok EOF", run: func(c, s socket) string {
		request := pass(c, s, 6*KiB, 0)
		c.w.check(c.CloseWrite())
		request += " " + s.rest()
		reply := pass(s, c, 16*KiB, 0)
		s.w.check(s.Close())
		return request + " " + reply + " " + c.rest()
	}},
	{name: "a reset", want: "ok ok ok ECONNRESET", run: func(c, s socket) string {
		request := converse(c, s) + " " + pass(c, s, 16*KiB, 0)
		s.say("no")
		request += " " + c.hear("no")
		s.abort()
		return request + " " + c.rest()
	}},
	{
		name: "a sequence wrap", dialOptions: []lab.SocketOption{startingAt(-warmRounds*warmSize - int(12*KiB))}, want: "ok ok",
		run: func(c, s socket) string { return pass(c, s, 24*KiB, 0) + " " + converse(c, s) },
	},
}

// setting is where an episode is played, and with which options.
type setting struct {
	layout
	options string
	prepare func(*world)
}

func timestampsAlone(w *world) { w.sysctlBoth("net.ipv4.tcp_ecn=0") }

func ecnAlone(w *world) {
	w.sysctlBoth("net.ipv4.tcp_timestamps=0", "net.ipv4.tcp_ecn=1")
	w.WAN.Change(func(c *link.Config) { c.MarkAbove = 200 * time.Microsecond })
}

var settings = []setting{
	{layout{split: churning, gateway: true}, "timestamps", timestampsAlone},
	{layout{split: churning, family: lab.IPv6, inbound: true}, "timestamps", timestampsAlone},
	{layout{split: churning, family: lab.IPv6}, "ECN", ecnAlone},
	{layout{split: churning, gateway: true, inbound: true}, "ECN", ecnAlone},
}

// coverage counts the points that were tried, the joins or leaves that came of them, and the bytes carried split.
type coverage struct{ points, done, split atomic.Int64 }

// check allows for signals that find the connection nearly over.
func (c *coverage) check(t *testing.T, what string) {
	points, done, split := c.points.Load(), c.done.Load(), c.split.Load()
	t.Logf("%d %s at %d points, and %d bytes carried split", done, what, points, split)
	if points > 0 && (done < points/4 || split == 0) {
		t.Error("so this tests little")
	}
}

// Each episode is played again and again, with a join or a leave at each of its packets in turn.
func TestJoinAndLeaveAtEveryPoint(t *testing.T) {
	t.Parallel()
	for _, e := range episodes {
		t.Run(e.name, func(t *testing.T) {
			t.Parallel()
			var joins, leaves coverage
			t.Cleanup(func() {
				joins.check(t, "joins")
				leaves.check(t, "leaves")
			})
			for _, s := range settings {
				t.Run(fmt.Sprint(s.layout, ",", s.options), func(t *testing.T) {
					t.Parallel()
					w := newWorld(t, s.layout, lab.Config{Path: lab.NewPath(100*lab.Mbit, ms, 100, 0)})
					w.strictNAT()
					s.prepare(w)
					p := w.startProxy()
					w.check(p.Signal(leaveAll))
					e.atEveryPoint(p, joinAll, "longhaul_joins_total", &joins)
					e.atEveryPoint(p, leaveAll, `longhaul_leaves_total{reason="quiet"}`, &leaves)
				})
			}
		})
	}
}

func (e episode) atEveryPoint(p *proxyProcess, signal syscall.Signal, counter string, covered *coverage) {
	carried := func() int { return p.metric("longhaul_sent_bytes_total") + p.metric("longhaul_received_bytes_total") }
	before, carriedBefore, points := p.metric(counter), carried(), 0
	for ; e.play(p, signal, points); points++ {
		if p.w.Failed() {
			p.w.Fatalf("that was with %v at packet %d", signal, points)
		}
	}
	if points < 10 {
		p.w.Errorf("the episode has only %d packets", points)
	}
	covered.points.Add(int64(points))
	covered.done.Add(int64(p.metric(counter) - before))
	covered.split.Add(int64(carried() - carriedBefore))
}

// play runs the episode on a new connection, and reports whether it had so many packets.
func (e episode) play(p *proxyProcess, signal syscall.Signal, point int) (reached bool) {
	w := p.w
	l := w.listen(e.options...)
	defer l.Close()
	c := w.dial(l.AddrPort(), slices.Concat(e.options, e.dialOptions)...)
	s := w.accept(l)
	defer c.abort()
	defer s.abort()
	if signal == leaveAll {
		w.check(p.Signal(joinAll))
		time.Sleep(3 * ms)
	}
	for range warmRounds {
		w.want("before the episode", converse(c, s), "ok")
	}

	// Unpaced, the episode's data would all be on its way before the signal.
	for _, end := range []socket{c, s} {
		end.set(socketOption(unix.SO_MAX_PACING_RATE, int(8*lab.Mbit)))
	}
	var packets atomic.Int64
	data := 0
	w.dropAll(func(d lab.Direction, packet lab.Packet) bool {
		if packets.Add(1) == int64(point)+1 {
			_ = p.Signal(signal) // the counts show whether it arrived
			time.Sleep(3 * ms)   // the WAN stands still meanwhile
		}
		if d != w.toServer || len(packet.Payload()) == 0 || e.lose == nil {
			return false
		}
		data++
		return e.lose(data)
	})
	w.want("the episode", e.run(c, s), e.want)
	w.WAN.SetHook(nil)
	return packets.Load() > int64(point)
}
