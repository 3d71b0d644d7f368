package e2e

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/internal/lab"
)

func dialClosedPort(w *world) {
	_, err := w.tryDial(w.closedPort())
	w.see("%s", outcome(err))
}

// rejected is a dial to a server whose firewall answers with an ICMP error.
func rejected(icmp string) func(*world) {
	return func(w *world) {
		w.nft(w.server, "filter hook input", "tcp dport 9 reject with icmpx type "+icmp)
		dialClosedPort(w)
	}
}

func TestFailedConnects(t *testing.T) {
	differ(t,
		scenario{name: "refused", run: dialClosedPort, want: "ECONNREFUSED"},
		scenario{name: "port unreachable", run: rejected("port-unreachable"), want: "ECONNREFUSED"},
		scenario{name: "host unreachable", run: rejected("host-unreachable"), want: "EHOSTUNREACH"},
		scenario{name: "network unreachable", run: rejected("no-route"), want: "ENETUNREACH"},
		scenario{name: "prohibited", only: isIPv6, run: rejected("admin-prohibited"), want: "EACCES"},
		scenario{name: "no route at a router", only: isOutbound, want: "ENETUNREACH", run: func(w *world) {
			_, err := w.tryDial(netip.AddrPortFrom(w.Far.Unrouted()[w.family], 9))
			w.see("%s", outcome(err))
		}},
		scenario{name: "silent", want: "ETIMEDOUT", run: func(w *world) {
			w.nft(w.server, "filter hook input", "tcp dport 9 drop")
			_, err := w.tryDial(w.closedPort(), tcpOption(unix.TCP_SYNCNT, 1))
			w.see("%s", outcome(err))
		}},
		scenario{name: "refusal lost", want: "ECONNREFUSED; lost 1", run: func(w *world) {
			lost := w.dropFirst(1, going(w.toClient, rst))
			dialClosedPort(w)
			w.see("lost %d", lost.Load())
		}},
		scenario{name: "refused then open", want: "ECONNREFUSED; ok", run: refusedThenOpen},
		scenario{name: "handshake never completes", only: isInbound, want: "accept blocks", capture: either, run: func(w *world) {
			w.dropAll(func(d lab.Direction, p lab.Packet) bool { return d == w.toServer && !p.Has(syn) })
			l := w.listen()
			w.dial(l.AddrPort())
			_, err := w.tryAccept(l, 2*time.Second)
			w.see("accept %s", outcome(err))
		}},
		scenario{name: "abandoned before the answer", want: "accept blocks", capture: either, run: abandonedConnect},
		scenario{name: "dead peer holds up nobody", want: "ok", run: deadPeerHoldsUpNobody},
	)
}

func refusedThenOpen(w *world) {
	from := bindTo(netip.AddrPortFrom(w.client.Addr[w.family], 5000))
	_, err := w.tryDial(w.closedPort(), from)
	w.see("%s", outcome(err))
	l, err := w.server.ListenAt(w.closedPort())
	w.check(err)
	defer l.Close()
	w.see("%s", chat(w.dial(l.AddrPort(), from), w.accept(l)))
}

// abandonedConnect holds the server's answer until the client has given up.
func abandonedConnect(w *world) {
	l := w.listen()
	ctx, giveUp := context.WithCancel(w.within(patience))
	answers := make(chan lab.Packet, 1)
	w.dropAll(func(d lab.Direction, p lab.Packet) bool {
		if d == w.toClient && p.Has(syn) && len(answers) == 0 {
			answers <- p
			giveUp()
		}
		return d == w.toClient
	})
	if _, err := w.client.Dial(ctx, l.AddrPort()); !errors.Is(err, context.Canceled) {
		w.Fatalf("dial: %v", err)
	}
	// Another test's child process holds every socket from its fork until its exec.
	w.eventually("the client's socket is gone", func() bool {
		sockets, err := w.client.Run(w.Context(), "ss", "-Htn", "state", "syn-sent")
		w.check(err)
		return sockets == ""
	})
	w.WAN.SetHook(nil)
	w.WAN.Inject(w.toClient, <-answers)
	_, err := w.tryAccept(l, time.Second)
	w.see("accept %s", outcome(err))
}

func deadPeerHoldsUpNobody(w *world) {
	const pending = 200
	w.nft(w.server, "filter hook input", "tcp dport 9 drop")
	ctx, cancel := context.WithCancel(w.Context())
	var dials sync.WaitGroup
	defer dials.Wait()
	defer cancel()
	for range pending {
		dials.Go(func() { _, _ = w.client.Dial(ctx, w.closedPort()) })
	}
	w.eventually("the dials are under way", func() bool { return w.WAN.Counters(w.toServer).Segments >= pending })
	works(w)
}

// lostOnce is a connection, on which the server speaks first, that loses one
// packet of its handshake.
func lostOnce(which func(*world) match) func(*world) {
	return func(w *world) {
		lost := w.dropFirst(1, which(w))
		c, s := w.connect()
		w.see("%s; lost %d", chat(s, c), lost.Load())
	}
}

func TestHandshakes(t *testing.T) {
	differ(t,
		scenario{name: "addresses and ports are kept", want: "true true", run: func(w *world) {
			c, s := w.connect()
			w.see("%v %v", c.local() == s.remote(), c.remote() == s.local())
		}},
		scenario{name: "server speaks first", want: "ok", run: func(w *world) {
			c, s := w.connect()
			w.see("%s", chat(s, c))
		}},
		scenario{name: "SYN lost", want: "ok; lost 1", run: lostOnce(func(w *world) match { return going(w.toServer, syn) })},
		scenario{name: "SYN-ACK lost", want: "ok; lost 1", run: lostOnce(func(w *world) match { return going(w.toClient, syn) })},
		scenario{name: "last ACK lost", want: "ok; lost 1", run: lostOnce(func(w *world) match { return going(w.toServer, ack) })},
		scenario{name: "SYN cookies", want: "ok", run: func(w *world) {
			w.check(w.server.Sysctl("net.ipv4.tcp_syncookies=2"))
			works(w)
		}},
		scenario{name: "deferred accept", want: "accept blocks; ok", run: func(w *world) {
			l := w.listen(tcpOption(unix.TCP_DEFER_ACCEPT, 30))
			c := w.dial(l.AddrPort())
			_, err := w.tryAccept(l, 300*ms)
			w.see("accept %s", outcome(err))
			c.say("hello")
			w.see("%s", w.accept(l).hear("hello"))
		}},
		scenario{name: "data and close before accept", want: "hello then EOF", run: func(w *world) {
			l := w.listen()
			c := w.dial(l.AddrPort())
			c.say("hello")
			w.check(c.Close())
			time.Sleep(200 * ms)
			w.see("%s", w.accept(l).rest())
		}},
		scenario{name: "full backlog", want: "ok; ok; ok; ok", run: fullBacklog},
		scenario{name: "ports reused after close", want: "ok; ok; ok; ok", run: reusePorts(func(c, s socket) {
			s.w.check(s.Close())
			c.rest()
			c.w.check(c.Close())
		})},
		scenario{name: "ports reused from TIME-WAIT, the last ACK lost", want: "ok; ok; ok; ok", run: reusePorts(func(c, s socket) {
			c.w.check(c.Close())
			s.rest()
			c.w.dropFirst(1, going(c.w.toServer, ack))
			s.w.check(s.Close())
		})},
		scenario{name: "ports reused after reset", want: "ok; ok; ok; ok", run: reusePorts(func(c, s socket) {
			c.abort()
			s.rest()
		})},
		scenario{name: "ports reused after a reboot", want: "ECONNRESET; ok", run: reconnectAfterReboot},
		scenario{name: "simultaneous open", want: "ok", capture: either, run: simultaneousOpen},
	)
}

// fullBacklog has more clients than the server's queue holds; all get in late.
func fullBacklog(w *world) {
	const clients = 4
	l := w.listen()
	raw, err := l.SyscallConn()
	w.check(err)
	w.check(lab.Control(raw, func(fd int) error { return unix.Listen(fd, 1) }))
	for range clients {
		go func() {
			if c, err := w.client.Dial(w.Context(), l.AddrPort()); err == nil {
				_, _ = c.Write([]byte("hello"))
				context.AfterFunc(w.Context(), func() { lab.Abort(c) })
			}
		}()
	}
	time.Sleep(500 * ms)
	for range clients {
		w.see("%s", w.accept(l).hear("hello"))
	}
}

// reusePorts opens the same pair of ports again as soon as the client's kernel lets it.
func reusePorts(end func(c, s socket)) func(*world) {
	return func(w *world) {
		l, from := w.listen(), bindTo(netip.AddrPortFrom(w.client.Addr[w.family], 5000))
		for range 4 {
			var c socket
			var err error
			w.eventually("the client's port is free", func() bool {
				c, err = w.tryDial(l.AddrPort(), from)
				return !errors.Is(err, syscall.EADDRNOTAVAIL)
			})
			w.check(err)
			s := w.accept(l)
			w.see("%s", chat(c, s))
			end(c, s)
		}
	}
}

// reconnectAfterReboot is the half-open discovery of RFC 9293, section 3.5.1.
func reconnectAfterReboot(w *world) {
	l, from := w.listen(), bindTo(netip.AddrPortFrom(w.client.Addr[w.family], 5000))
	c, old := w.dial(l.AddrPort(), from), w.accept(l)
	chat(c, old)
	time.Sleep(300 * ms) // the last ACK must be out before the reboot
	c.vanish()
	c = w.dial(l.AddrPort(), from)
	w.see("%s; %s", old.rest(), chat(c, w.accept(l)))
}

// simultaneousOpen makes two SYNs cross.
func simultaneousOpen(w *world) {
	var held [2]lab.Packet
	w.dropAll(func(d lab.Direction, p lab.Packet) bool {
		if held[lab.Out] != nil && held[lab.Back] != nil {
			return false
		}
		if held[d] = p; held[d.Reverse()] != nil {
			w.WAN.Inject(lab.Out, held[lab.Out])
			w.WAN.Inject(lab.Back, held[lab.Back])
		}
		return true
	})
	near, far := netip.AddrPortFrom(w.app.Addr[w.family], 5000), netip.AddrPortFrom(w.peer.Addr[w.family], 5001)
	var (
		a, b       socket
		errA, errB error
		dials      sync.WaitGroup
	)
	dials.Go(func() { a, errA = w.adopt(w.app.Dial(w.within(patience), far, bindTo(near))) })
	dials.Go(func() { b, errB = w.adopt(w.peer.Dial(w.within(patience), near, bindTo(far))) })
	dials.Wait()
	w.check(errors.Join(errA, errB))
	w.see("%s", chat(a, b))
}
