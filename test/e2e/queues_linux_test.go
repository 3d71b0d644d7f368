package e2e

import (
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
)

// backlog returns what waits in the uplink's qdiscs.
func (w *world) backlog() cc.Bytes {
	qdiscs, err := w.Near.Edge.Netlink.QdiscList(w.uplink())
	w.check(err)
	for _, q := range qdiscs {
		if a := q.Attrs(); a.Parent == netlink.HANDLE_ROOT && a.Statistics != nil {
			return cc.Bytes(a.Statistics.Queue.Backlog)
		}
	}
	w.Fatal("the uplink has no qdisc")
	return 0
}

var shape = onEdge("tc qdisc add dev eth0 root handle 1: htb default 1", "tc class add dev eth0 parent 1: classid 1:1 htb rate 10mbit",
	"tc class add dev eth0 parent 1: classid 1:2 htb rate 1gbit")

func TestLocalQueues(t *testing.T) {
	differ(t,
		scenario{name: "a shaper's queue stays short", only: isOutboundSidecar, prepare: shape, want: "short: true", run: func(w *world) {
			b := w.startBulk(w.connect(lab.Congestion("cubic")))
			var longest cc.Bytes
			for b.advances(); b.Received() < 4*MiB && w.Context().Err() == nil; time.Sleep(10 * ms) {
				longest = max(longest, w.backlog())
			}
			w.Log("the longest backlog:", longest)
			w.see("short: %v", longest > 0 && longest < 200*KiB) // the queue holds 1.5 MB
		}},
		scenario{name: "a slow class does not hold up a fast one", only: isOutboundSidecar, prepare: shape, want: "faster: true", run: func(w *world) {
			const fastClass = 0x10002
			slow, fast := w.startBulk(w.connect()), w.startBulk(w.connect(socketOption(unix.SO_PRIORITY, fastClass)))
			w.eventually("the fast one is far ahead", func() bool { return slow.Received() > MiB && fast.Received() > 3*slow.Received() })
			w.see("faster: true")
		}},
		scenario{name: "a socket's pacing rate", only: isOutbound, want: "within the rate: true", run: pacedUpload},
		scenario{name: "Nagle's algorithm", want: "few packets: true", run: func(w *world) {
			const writes = 1000
			c, s := w.connect()
			w.warm(c, s)
			c.set(tcpOption(unix.TCP_NODELAY, 0))
			before, start := w.WAN.Counters(w.toServer).Segments, time.Now()
			for range writes {
				c.say("0123456789")
				time.Sleep(100 * time.Microsecond)
			}
			// Two for each round trip, and two for each full segment. Linux also ends a packet
			// at MAX_SKB_FRAGS writes, if writes to other sockets have come between them.
			const maxSKBFrags = 17
			allowed := 2*int64(time.Since(start)/shortPath.RTT()) + 20 + writes/maxSKBFrags
			sent := w.WAN.Counters(w.toServer).Segments - before
			w.Logf("%d packets, of %d allowed in %v", sent, allowed, time.Since(start))
			w.see("few packets: %v", sent <= allowed)
		}},
		scenario{name: "a route's MTU", only: isOutbound, want: "ok; narrow: true", run: func(w *world) {
			c, s := w.connect()
			w.warm(c, s)
			w.ip(w.Near.Edge, fmt.Sprintf("route add %v via %v mtu lock 1300", w.peer.Addr[w.family], w.Near.NextHop[w.family]))
			w.transfer(c, s, 256*KiB)
			largest := w.largest(func(p lab.Packet) int {
				if from, _ := p.Endpoints(); from == c.local() {
					return len(p)
				}
				return 0
			})
			w.transfer(c, s, MiB)
			narrow := largest.Load() <= 1300
			w.see("%s; narrow: %v", chat(c, s), narrow)
		}},
		scenario{name: "a route's MTU binds small writes", slow: true, only: isOutbound, want: "narrow: true", capture: either, run: func(w *world) {
			w.WAN.SetPath(lab.NewPath(modestRate, 400*ms, 100, 0))
			c, s := w.connect(tcpOption(unix.TCP_NODELAY, 1))
			w.ip(w.Near.Edge, fmt.Sprintf("route add %v via %v mtu lock 1300", w.peer.Addr[w.family], w.Near.NextHop[w.family]))
			largest := w.largest(wireSize)
			const writes, size = 150, 500
			for range writes {
				_, err := c.Write(make([]byte, size))
				w.check(err)
				time.Sleep(4 * ms)
			}
			_, err := io.ReadFull(s, make([]byte, writes*size))
			w.check(err)
			w.see("narrow: %v", largest.Load() <= 1300)
		}},
		scenario{name: "a slow path keeps the send buffer small", slow: true, only: isOutbound, want: "small: true", run: func(w *world) {
			w.WAN.SetPath(lab.NewPath(lab.Mbit/2, 100*ms, 10, 0))
			c, s := w.connect(lab.Congestion("cubic"))
			b := w.startBulk(c, s)
			w.eventually("it is under way", func() bool { return b.Received() > 300*KiB })
			var buffer int
			c.set(func(fd int) (err error) {
				buffer, err = unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF)
				return err
			})
			w.Log("the send buffer:", buffer)
			w.see("small: %v", cc.Bytes(buffer) < 256*KiB)
		}},
	)
}

func pacedUpload(w *world) {
	const rate = 4 * lab.Mbit
	c, s := w.connect(lab.Congestion("cubic"), socketOption(unix.SO_MAX_PACING_RATE, int(rate)))
	start := time.Now()
	w.transfer(c, s, 3*MiB/2)
	w.see("within the rate: %v", cc.RateOf(3*MiB/2, time.Since(start)) < rate*5/4)
}

// With fq on the interface, the socket does not pace itself.
func TestHostPacesWithFQ(t *testing.T) {
	if !*guest {
		t.Skip("`make test-kernels` runs this")
	}
	inLayouts(t, []layout{{}, {split: auto}}, func(t *testing.T, l layout) {
		w := newWorld(t, l, lab.Config{})
		w.run(w.Near.Edge, "tc qdisc add dev eth0 root fq")
		p := w.startProxy()
		pacedUpload(w)
		w.want("the upload", w.seen[0], "within the rate: true")
		p.wantCarried(MiB/2, 0)
	})
}
