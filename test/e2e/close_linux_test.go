package e2e

import (
	"io"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/internal/lab"
)

// onConnection adapts a scenario that needs one connection. Across the layouts,
// each end takes its turn as the one behind the proxy.
func onConnection(run func(w *world, c, s socket), options ...lab.SocketOption) func(*world) {
	return func(w *world) {
		c, s := w.connect(options...)
		run(w, c, s)
	}
}

func halfClose(pause time.Duration) func(*world) {
	return onConnection(func(w *world, c, s socket) {
		c.say("request")
		w.check(c.CloseWrite())
		w.see("%s", s.rest())
		time.Sleep(pause)
		s.say("reply")
		w.check(s.Close())
		w.see("%s", c.rest())
	})
}

func TestCloses(t *testing.T) {
	differ(t,
		scenario{name: "without data", want: "EOF", run: onConnection(func(w *world, c, s socket) {
			w.check(c.Close())
			w.see("%s", s.rest())
		})},
		scenario{name: "half-close", want: "request then EOF; reply then EOF", run: halfClose(500 * ms)},
		scenario{name: "half-close by the server, then bulk", want: "EOF; 2097152 EOF", run: onConnection(func(w *world, c, s socket) {
			w.check(s.CloseWrite())
			w.see("%s", c.rest())
			sendAndClose(w, c, s)
		})},
		scenario{name: "right after the last write", want: "2097152 EOF", run: onConnection(sendAndClose)},
		scenario{name: "simultaneous", want: "one then EOF; two then EOF", run: onConnection(func(w *world, c, s socket) {
			c.say("one")
			s.say("two")
			w.check(c.CloseWrite())
			w.check(s.CloseWrite())
			w.see("%s; %s", s.rest(), c.rest())
		})},
		scenario{name: "FIN lost", want: "bye then EOF; lost 2", run: onConnection(func(w *world, c, s socket) {
			lost := w.dropFirst(2, going(w.toServer, fin))
			c.say("bye")
			w.check(c.Close())
			w.see("%s; lost %d", s.rest(), lost.Load())
		})},
		scenario{name: "data lost before the FIN", want: "bye then EOF", run: onConnection(func(w *world, c, s socket) {
			w.dropFirst(2, func(_ lab.Direction, p lab.Packet) bool { return len(p.Payload()) > 0 })
			c.say("bye")
			w.check(c.Close())
			w.see("%s", s.rest())
		})},
		scenario{name: "FIN behind a closed window", want: "true EOF", run: onConnection(func(w *world, c, s socket) {
			sent := c.fill().Offset()
			w.check(c.Close())
			time.Sleep(500 * ms)
			n, end := s.drain()
			w.see("%v %s", n == sent, end)
		}, smallBuffers...)},
		// This is how an application that lingers learns that its data has arrived.
		scenario{name: "FIN is acknowledged only by the peer", want: "acknowledged false; acknowledged true", run: onConnection(func(w *world, c, _ socket) {
			acknowledged := func() bool { return c.info().State == unix.BPF_TCP_FIN_WAIT2 }
			w.setOutage(true)
			c.say("bye")
			w.check(c.CloseWrite())
			time.Sleep(time.Second)
			w.see("acknowledged %v", acknowledged())
			w.setOutage(false)
			w.eventually("the FIN is acknowledged", acknowledged)
			w.see("acknowledged %v", acknowledged())
		})},
		scenario{name: "by an impatient writer, behind a closed window", slow: true, want: "98304 EOF; thanks then EOF", run: func(w *world) {
			w.check(w.client.Sysctl("net.ipv4.tcp_retries2=3"))
			c, s := closeBehindAShutWindow(w)
			time.Sleep(8 * time.Second)
			n, end := s.drain()
			s.say("thanks")
			w.check(s.Close())
			w.see("%d %s; %s", n, end, c.rest())
		}},
		scenario{name: "write to a closed peer", want: "EOF; EPIPE", run: onConnection(func(w *world, c, s socket) {
			w.check(s.Close())
			w.see("%s; %s", c.rest(), c.writeUntilError())
		})},
	)
}

// closeBehindAShutWindow has the client finish a stream that is too long for the
// server's buffer, and short enough for the proxy's.
func closeBehindAShutWindow(w *world) (c, s socket) {
	l := w.listen(socketOption(unix.SO_RCVBUF, 16<<10))
	c, s = w.dial(l.AddrPort(), socketOption(unix.SO_SNDBUF, 256<<10)), w.accept(l)
	w.check(lab.NewStream(0).Send(c, 96*KiB))
	w.check(c.CloseWrite())
	return c, s
}

func sendAndClose(w *world, from, to socket) {
	from.allow(patience)
	go func() {
		if lab.NewStream(0).Send(from, 2*MiB) == nil {
			_ = from.Close()
		}
	}()
	n, end := to.drain()
	w.see("%d %s", n, end)
}

func TestResets(t *testing.T) {
	differ(t,
		scenario{name: "by the client", want: "ok; ECONNRESET", run: onConnection(func(w *world, c, s socket) {
			w.see("%s", chat(c, s))
			c.abort()
			w.see("%s", s.rest())
		})},
		scenario{name: "by the server at once", want: "ECONNRESET", run: onConnection(func(w *world, c, s socket) {
			s.abort()
			w.see("%s", c.rest())
		})},
		scenario{name: "by closing with unread data", want: "ECONNRESET", run: onConnection(func(w *world, c, s socket) {
			c.say("ab")
			s.hear("a")
			w.check(s.Close())
			w.see("%s", c.rest())
		})},
		// A web server turns down an upload this way.
		scenario{name: "right behind a reply", want: "too large then ECONNRESET", run: onConnection(func(w *world, c, s socket) {
			s.say("too large")
			s.abort()
			w.see("%s", c.rest())
		})},
		scenario{name: "by a sender in full flow", want: "ECONNRESET", run: onConnection(func(w *world, c, s socket) {
			c.flood()
			stream := lab.NewStream(0)
			s.allow(patience)
			_, err := io.CopyN(stream, s, int64(MiB))
			w.check(err)
			c.abort()
			_, err = io.Copy(stream, s)
			w.see("%s", outcome(err))
		})},
		scenario{name: "by a sender whose reader has stalled", want: "ECONNRESET", run: onConnection(func(w *world, c, s socket) {
			c.fill()
			c.abort()
			_, end := s.drain()
			w.see("%s", end)
		}, smallBuffers...)},
		scenario{name: "by a reader that never read", want: "ECONNRESET", run: onConnection(func(w *world, c, s socket) {
			c.fill()
			w.check(s.Close())
			w.see("%s", c.writeUntilError())
		}, smallBuffers...)},
		scenario{name: "after a half-close", want: "EOF; EPIPE", run: onConnection(func(w *world, c, s socket) {
			w.check(c.CloseWrite())
			w.see("%s", s.rest())
			c.abort()
			w.see("%s", s.writeUntilError())
		})},
		scenario{name: "in answer to a half-close", want: "EOF; ECONNRESET", run: onConnection(func(w *world, c, s socket) {
			w.check(c.CloseWrite())
			w.see("%s", s.rest())
			s.abort()
			w.see("%s", c.rest())
		})},
		scenario{name: "lost, and found by the next write", want: "ECONNRESET", run: onConnection(func(w *world, c, s socket) {
			lost := w.dropFirst(1, going(w.toServer, rst))
			c.abort()
			w.eventually("the reset is lost", func() bool { return lost.Load() == 1 })
			s.say("hello")
			w.see("%s", s.rest())
		})},
		scenario{name: "by a rebooted peer", want: "ECONNRESET", run: onConnection(func(w *world, c, s socket) {
			s.vanish()
			c.say("hello")
			w.see("%s", c.rest())
		})},
		scenario{name: "by closing the listener", want: "ECONNRESET", run: func(w *world) {
			l := w.listen()
			c := w.dial(l.AddrPort())
			time.Sleep(300 * ms)
			w.check(l.Close())
			c.say("hello")
			w.see("%s", c.rest())
		}},
	)
}

func TestFlowControl(t *testing.T) {
	differ(t,
		scenario{name: "reader stalls", want: "true EOF", run: onConnection(func(w *world, c, s socket) {
			resumeAfterStall(w, c, s, func() { time.Sleep(2 * time.Second) })
		}, smallBuffers...)},
		scenario{name: "window update lost", want: "true EOF", run: onConnection(func(w *world, c, s socket) {
			resumeAfterStall(w, c, s, func() {
				w.dropAll(going(w.toClient, ack))
				time.AfterFunc(500*ms, func() { w.WAN.SetHook(nil) })
			})
		}, smallBuffers...)},
		scenario{name: "one way stalls and the other flows", want: "2097152 EOF", run: onConnection(func(w *world, c, s socket) {
			c.fill()
			s.allow(patience)
			go func() {
				if lab.NewStream(0).Send(s, 2*MiB) == nil {
					_ = s.CloseWrite()
				}
			}()
			n, end := c.drain()
			w.see("%d %s", n, end)
		}, smallBuffers...)},
		scenario{name: "user timeout against a reader that never reads", want: "ETIMEDOUT", run: onConnection(func(w *world, c, _ socket) {
			c.set(tcpOption(unix.TCP_USER_TIMEOUT, 2000))
			c.allow(patience)
			w.see("%s", outcome(lab.NewStream(0).Send(c, 256*MiB)))
		}, smallBuffers...)},
		scenario{name: "user timeout on a slow but healthy path", slow: true, want: "196608 EOF; thanks then EOF", run: onConnection(slowUpload)},
		scenario{name: "tiny receive buffer", want: "ok", run: onConnection(func(w *world, c, s socket) {
			w.see("%s", exchange(c, s, 32*KiB))
		}, socketOption(unix.SO_RCVBUF, 2048))},
		scenario{name: "small writes are not delayed", want: "before any ACK: true", run: smallWrites},
		scenario{name: "urgent data", want: "urgent !; ab then EOF", capture: either, run: onConnection(urgentData)},
	)
}

func resumeAfterStall(w *world, c, s socket, stalled func()) {
	sent := c.fill().Offset()
	w.check(c.CloseWrite())
	stalled()
	n, end := s.drain()
	w.see("%v %s", n == sent, end)
}

// slowUpload takes longer than the sender's user timeout for each offloaded packet, but
// always makes progress.
func slowUpload(w *world, c, s socket) {
	w.WAN.SetPath(lab.NewPath(lab.Mbit/10, 20*ms, 4, 0))
	c.set(tcpOption(unix.TCP_USER_TIMEOUT, 4000))
	c.allow(patience)
	go func() {
		if lab.NewStream(0).Send(c, 192*KiB) == nil {
			_ = c.CloseWrite()
		}
	}()
	n, end := s.drain()
	_, _ = s.Write([]byte("thanks")) // the client reports a failure
	w.check(s.Close())
	w.see("%d %s; %s", n, end, c.rest())
}

// smallWrites makes ACKs take long, so that a write that waited for one would show.
func smallWrites(w *world) {
	const ackDelay = 900 * ms // under the first timeout of a SYN
	path := lab.Path{}
	if w.toClient == lab.Back {
		path.Back.Delay = ackDelay
	} else {
		path.Out.Delay = ackDelay
	}
	w.WAN.SetPath(path)
	c, s := w.connect()
	start := time.Now()
	for range 5 {
		c.say("x")
		s.hear("x")
	}
	w.see("before any ACK: %v", time.Since(start) < ackDelay)
}

func urgentData(w *world, c, s socket) {
	c.say("a")
	c.set(func(fd int) error { return unix.Send(fd, []byte("!"), unix.MSG_OOB) })
	c.say("b")
	w.check(c.CloseWrite())
	urgent := []byte("-")
	for start := time.Now(); urgent[0] == '-' && time.Since(start) < 5*time.Second; time.Sleep(20 * ms) {
		s.set(func(fd int) error {
			_, _, _ = unix.Recvfrom(fd, urgent, unix.MSG_OOB) // fails until there is some
			return nil
		})
	}
	w.see("urgent %s; %s", urgent, s.rest())
}

// longPause outlasts the 60 s after which stacks drop half-closed and idle state.
const longPause = 70 * time.Second

func TestHalfCloseWithALateReply(t *testing.T) {
	pause := longPause
	if *fullSize {
		pause = 5 * time.Minute
	}
	differ(t, scenario{name: "late", slow: true, want: "request then EOF; reply then EOF", run: halfClose(pause)})
}

func TestIdleFlowIsSilentAndStaysOpen(t *testing.T) {
	differ(t, scenario{name: "idle", slow: true, want: "ok; 0 packets; ok", run: onConnection(func(w *world, c, s socket) {
		w.see("%s", chat(c, s))
		time.Sleep(5 * time.Second)
		packets := w.dropAll(func(_ lab.Direction, p lab.Packet) bool { return p.TCP() != nil })
		time.Sleep(longPause)
		w.WAN.SetHook(nil)
		w.see("%d packets; %s", packets.Load(), chat(s, c))
	})})
}

func TestKeepalives(t *testing.T) {
	differ(t,
		scenario{name: "hold a NAT entry", slow: true, want: "expired: false; ok", run: onConnection(idleBehindNAT)},
		scenario{name: "hold a NAT entry after a half-close", slow: true, want: "expired: false; ok", run: onConnection(func(w *world, c, s socket) {
			w.check(c.CloseWrite())
			s.rest()
			idleBehindNAT(w, c, s)
		})},
		scenario{name: "find a dead path", slow: true, want: "ETIMEDOUT", run: onConnection(func(w *world, c, _ socket) {
			c.set(keepalive...)
			w.setOutage(true)
			w.see("%s", c.rest())
		})},
		scenario{name: "find a dead host", slow: true, want: "ETIMEDOUT", run: onConnection(func(w *world, c, _ socket) {
			w.nft(w.server, "filter hook input", "iifname != lo meta l4proto tcp drop")
			c.set(keepalive...)
			w.see("%s", c.rest())
		})},
		scenario{name: "find a rebooted peer", slow: true, want: "ECONNRESET", run: onConnection(func(w *world, c, s socket) {
			s.vanish()
			c.set(keepalive...)
			w.see("%s", c.rest())
		})},
		scenario{name: "spare a reader that stalls", slow: true, want: "98304 EOF", run: func(w *world) {
			l := w.listen(socketOption(unix.SO_RCVBUF, 16<<10))
			c := w.dial(l.AddrPort(), append(keepalive, socketOption(unix.SO_SNDBUF, 256<<10))...)
			s := w.accept(l)
			w.check(lab.NewStream(0).Send(c, 96*KiB))
			time.Sleep(7 * time.Second)
			w.check(c.CloseWrite())
			n, end := s.drain()
			w.see("%d %s", n, end)
		}},
		scenario{name: "spare a stream whose writer has left", slow: true, want: "98304 EOF", run: func(w *world) {
			w.check(w.client.Sysctl("net.ipv4.tcp_fin_timeout=1"))
			c, s := closeBehindAShutWindow(w)
			w.check(c.Close())
			s.set(keepalive...)
			time.Sleep(36 * time.Second) // the proxy acknowledges the FIN after 30
			n, end := s.drain()
			w.see("%d %s", n, end)
		}},
		scenario{name: "ride out one lost probe", slow: true, want: "ok", run: onConnection(func(w *world, c, s socket) {
			lost := w.dropFirst(1, going(w.toServer, ack))
			c.set(keepalive...)
			w.eventually("a probe is lost", func() bool { return lost.Load() == 1 })
			time.Sleep(4 * time.Second)
			w.see("%s", chat(c, s))
		})},
	)
}

// idleBehindNAT has the client send keepalives through a NAT that forgets a
// silent connection for good.
func idleBehindNAT(w *world, c, s socket) {
	const timeout = 4 * time.Second
	last := time.Now()
	forgotten := w.dropAll(func(_ lab.Direction, p lab.Packet) bool {
		if time.Since(last) > timeout {
			return true
		}
		if p.TCP() != nil {
			last = time.Now()
		}
		return false
	})
	c.set(keepalive...)
	time.Sleep(2 * timeout)
	s.say("still here")
	heard := c.hear("still here")
	w.see("expired: %v; %s", forgotten.Load() > 0, heard)
}
