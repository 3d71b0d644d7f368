package e2e

import (
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/longhaul-proxy/longhaul/internal/lab"
	"github.com/longhaul-proxy/longhaul/internal/sim/link"
)

var jumbo = lab.SiteConfig{MTU: 9000}

// packetsUpTo is works, and checks that the largest packet on the WAN is near a limit.
func packetsUpTo(mtu int64) func(*world) {
	return func(w *world) {
		largest := w.largest(wireSize)
		works(w)
		if n := largest.Load(); n > mtu || n < mtu-40 {
			w.see("largest packet %d", n)
		}
	}
}

// midway changes something between two halves of a connection's life, while
// data is in flight.
func midway(change func(*world)) func(*world) {
	return onConnection(func(w *world, c, s socket) {
		before := w.WAN.Counters(w.toServer).Bytes
		result := make(chan string, 1)
		go func() { result <- exchange(c, s, 2*MiB) }()
		for len(result) == 0 && w.WAN.Counters(w.toServer).Bytes < before+200*KiB {
			time.Sleep(ms)
		}
		change(w)
		w.see("%s; %s", <-result, exchange(c, s, 256*KiB))
	})
}

func blackHole(w *world) {
	w.dropAll(func(_ lab.Direction, p lab.Packet) bool { return len(p) > 1300 })
}

// endChurningAfter makes a churning proxy join for good. The kernel and the proxy each
// need three timeouts in a row to find a black hole, and a join loses what was found,
// so under endless churning a transfer pays those timeouts for every window.
func (w *world) endChurningAfter(d time.Duration) {
	if w.split == churning && len(w.proxies) > 0 {
		time.Sleep(d)
		w.check(w.proxies[0].Signal(joinAll))
	}
}

// probeForBlackHoles turns on what the proxy does by itself.
func probeForBlackHoles(w *world) { w.sysctlBoth("net.ipv4.tcp_mtu_probing=1") }

func TestPacketSizes(t *testing.T) {
	differ(t,
		scenario{name: "full-sized", want: "ok", run: packetsUpTo(1500)},
		scenario{name: "jumbo", want: "ok", lab: lab.Config{Near: jumbo, Far: jumbo}, run: packetsUpTo(9000)},
		scenario{name: "jumbo near only", want: "ok", lab: lab.Config{Near: jumbo}, run: packetsUpTo(1500)},
		scenario{name: "jumbo far only", want: "ok", lab: lab.Config{Far: jumbo}, run: packetsUpTo(1500)},
		scenario{name: "jumbo ends on a plain path", want: "ok", lab: lab.Config{Near: jumbo, Far: jumbo}, run: func(w *world) {
			w.check(w.SetPathMTU(1500))
			packetsUpTo(1500)(w)
		}},
		scenario{name: "narrow path", want: "ok", run: func(w *world) {
			w.check(w.SetPathMTU(1280))
			packetsUpTo(1280)(w)
		}},
		scenario{name: "path narrows", want: "ok; ok", run: midway(func(w *world) { w.check(w.SetPathMTU(1300)) })},
		scenario{name: "black hole", slow: true, want: "ok", prepare: probeForBlackHoles, run: func(w *world) {
			blackHole(w)
			works(w)
		}},
		scenario{name: "black hole opens", slow: true, want: "ok; ok", prepare: probeForBlackHoles, run: midway(func(w *world) { blackHole(w); w.endChurningAfter(4 * time.Second) })},
		scenario{name: "small MSS", want: "ok; within the MSS: true", run: func(w *world) {
			largest := w.largest(payloadSize)
			l := w.listen(tcpOption(unix.TCP_MAXSEG, 200))
			w.see("%s", exchange(w.dial(l.AddrPort()), w.accept(l), 128*KiB))
			w.see("within the MSS: %v", largest.Load() <= 200)
		}},
		scenario{name: "MSS clamped by a router", want: "ok", run: func(w *world) {
			w.nft(w.Router, "filter hook forward", "tcp flags syn tcp option maxseg size set 1200")
			packetsUpTo([...]int64{lab.IPv4: 1240, lab.IPv6: 1260}[w.family])(w)
		}},
		scenario{name: "fragmented by a router", only: isIPv4, want: "ok", capture: either, run: func(w *world) {
			w.sysctlBoth("net.ipv4.ip_no_pmtu_disc=1")
			w.check(w.SetPathMTU(1280))
			works(w)
		}},
	)
}

// without is a lossy connection on which the server lacks some TCP extensions.
func without(extensions ...string) func(*world) {
	return func(w *world) {
		for _, e := range extensions {
			w.check(w.server.Sysctl("net.ipv4.tcp_" + e + "=0"))
		}
		c, s := w.connect()
		w.WAN.Change(func(c *link.Config) { c.Loss, c.Reorder = 0.01, 0.01 })
		w.see("%s", exchange(c, s, 512*KiB))
	}
}

func TestPlainPeers(t *testing.T) {
	differ(t,
		scenario{name: "no SACK", borrowed: new(untouched), want: "ok", run: without("sack")},
		scenario{name: "no timestamps", want: "ok", run: without("timestamps")},
		scenario{name: "no window scaling", borrowed: new(untouched), want: "ok", run: without("window_scaling")},
		scenario{name: "no extensions", borrowed: new(untouched), want: "ok", run: without("sack", "timestamps", "window_scaling")},
		scenario{name: "application asks for ECN", want: "ok", run: func(w *world) {
			w.sysctlBoth("net.ipv4.tcp_ecn=1")
			w.WAN.Change(func(c *link.Config) { c.MarkAbove = ms })
			works(w)
		}},
	)
}

// everyNth is works with a fault in some of the packets.
func everyNth(n int, fault func(*world, lab.Direction, lab.Packet)) func(*world) {
	return onConnection(func(w *world, c, s socket) {
		packets := 0
		w.watch(func(d lab.Direction, p lab.Packet) {
			if packets++; packets%n == 0 && p.TCP() != nil {
				fault(w, d, p)
			}
		})
		w.see("%s", exchange(c, s, MiB))
	})
}

// stray sends a connection, both ways, altered copies of its own packets.
func stray(change func(header.TCP)) func(*world) {
	return onConnection(func(w *world, c, s socket) {
		for _, d := range []lab.Direction{lab.Out, lab.Back} {
			data := func(way lab.Direction, p lab.Packet) bool { return way == d && len(p.Payload()) > 0 }
			p := altered(w.sample(data, func() { chat(c, s) }), change)
			for range 5 {
				w.WAN.Inject(d, p)
			}
		}
		w.see("%s", exchange(c, s, 256*KiB))
	})
}

func shifted(by uint32, flags header.TCPFlags) func(header.TCP) {
	return func(t header.TCP) {
		t.SetSequenceNumber(t.SequenceNumber() + by)
		t.SetFlags(uint8(flags))
	}
}

func TestDamagedAndStrayPackets(t *testing.T) {
	const outOfWindow, inWindow = 1 << 30, 1000
	differ(t,
		scenario{name: "bad payload", want: "ok", run: everyNth(101, func(_ *world, _ lab.Direction, p lab.Packet) { p[len(p)-1] ^= 0x10 })},
		scenario{name: "bad header", want: "ok", run: everyNth(101, func(_ *world, _ lab.Direction, p lab.Packet) {
			p.TCP().SetFlags(uint8(p.TCP().Flags() | rst))
		})},
		scenario{name: "duplicates", want: "ok", run: everyNth(3, func(w *world, d lab.Direction, p lab.Packet) { w.WAN.Inject(d, p) })},
		scenario{name: "RST outside the window", want: "ok", run: stray(shifted(outOfWindow, rst))},
		scenario{name: "RST inside the window", want: "ok", run: stray(shifted(inWindow, rst))},
		scenario{name: "SYN outside the window", want: "ok", run: stray(shifted(outOfWindow, syn))},
		scenario{name: "SYN inside the window", want: "ok", run: stray(shifted(inWindow, syn))},
		scenario{name: "data and FIN outside the window", want: "ok", run: stray(shifted(outOfWindow, ack|fin))},
		scenario{name: "ACK of data never sent", want: "ok", run: stray(func(t header.TCP) {
			t.SetSequenceNumber(t.SequenceNumber() + uint32(len(t.Payload())))
			t.SetAckNumber(t.AckNumber() + outOfWindow)
		})},
		scenario{name: "old SYN again", want: "ok", run: func(w *world) {
			var c, s socket
			first := w.sample(going(w.toServer, syn), func() { c, s = w.connect() })
			chat(c, s)
			w.WAN.Inject(w.toServer, first)
			w.see("%s", exchange(c, s, 256*KiB))
		}},
		scenario{name: "ICMP errors pass", want: "ok; ok", run: midway(func(w *world) {
			w.nft(w.Router, "filter hook forward", "meta l4proto tcp reject with icmpx type host-unreachable")
			time.Sleep(300 * ms)
			_, err := w.Router.Run(w.Context(), "nft", "flush ruleset")
			w.check(err)
		})},
	)
}

func (w *world) dscp(codepoint int) lab.SocketOption {
	return w.ipOption(unix.IP_TOS, unix.IPV6_TCLASS, codepoint<<2)
}

func (w *world) ttl(hops int) lab.SocketOption {
	return w.ipOption(unix.IP_TTL, unix.IPV6_UNICAST_HOPS, hops)
}

func TestIPHeaders(t *testing.T) {
	differ(t,
		scenario{name: "DSCP from the first packet", want: "ok; others on the WAN: 0", run: dscpThroughout},
		scenario{name: "DSCP changes", want: "0; 46; 10", run: onConnection(func(w *world, c, s socket) {
			for _, codepoint := range []int{0, 46, 10} {
				c.set(w.dscp(codepoint))
				data := func(d lab.Direction, p lab.Packet) bool { return d == w.toServer && len(p.Payload()) > 0 }
				w.see("%d", w.sample(data, func() { chat(c, s) }).DSCP())
			}
		})},
		// Routing daemons accept only packets that have crossed few routers (RFC 5082).
		scenario{name: "TTL security", want: "ok", run: func(w *world) {
			c, s := w.connect(w.ttl(255), w.ipOption(unix.IP_MINTTL, unix.IPV6_MINHOPCOUNT, 245))
			w.see("%s", chat(c, s))
		}},
		scenario{name: "TTL runs out", only: isOutbound, want: "EHOSTUNREACH", capture: either, run: func(w *world) {
			_, err := w.tryDial(w.closedPort(), w.ttl(2))
			w.see("%s", outcome(err))
		}},
		scenario{name: "IP options", want: "ok", capture: either, run: func(w *world) {
			l := w.listen()
			w.see("%s", exchange(w.dial(l.AddrPort(), w.paddingOption()), w.accept(l), 256*KiB))
		}},
	)
}

// dscpThroughout has each host drop what does not carry the other's codepoint.
func dscpThroughout(w *world) {
	var codepoints [2]uint8
	codepoints[w.toServer], codepoints[w.toClient] = 46, 10
	w.nft(w.server, "filter hook input", fmt.Sprintf("iifname != lo meta l4proto tcp %s dscp != 46 drop", w.nftIP()))
	w.nft(w.client, "filter hook input", fmt.Sprintf("iifname != lo meta l4proto tcp %s dscp != 10 drop", w.nftIP()))
	var others atomic.Int64
	w.watch(func(d lab.Direction, p lab.Packet) {
		if p.TCP() != nil && p.DSCP() != codepoints[d] {
			others.Add(1)
		}
	})
	l := w.listen(w.dscp(10))
	w.see("%s", exchange(w.dial(l.AddrPort(), w.dscp(46)), w.accept(l), 256*KiB))
	w.see("others on the WAN: %d", others.Load())
}

// paddingOption lengthens the IP header without asking anything of routers.
func (w *world) paddingOption() lab.SocketOption {
	return func(fd int) error {
		if w.family == lab.IPv4 {
			return unix.SetsockoptString(fd, unix.IPPROTO_IP, unix.IP_OPTIONS, "\x01\x01\x01\x01")
		}
		return unix.SetsockoptString(fd, unix.IPPROTO_IPV6, unix.IPV6_DSTOPTS, "\x00\x00\x01\x04\x00\x00\x00\x00")
	}
}
