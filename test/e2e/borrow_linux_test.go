package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
	"github.com/longhaul-proxy/longhaul/internal/sim/link"
	"github.com/longhaul-proxy/longhaul/proxy"
)

// bothWaysToSplit is a few layouts under each.
func bothWaysToSplit() []layout {
	return slices.Concat(nearOnly()[:2], borrowing(auto, nearOnly()...))
}

func (p *proxyProcess) awaitSplit(n int) {
	p.w.Helper()
	p.w.eventually(fmt.Sprintf("%d flows are split", n), func() bool {
		return len(slices.DeleteFunc(p.flows(), func(f proxy.Flow) bool { return f.Stage != proxy.StageSplit })) >= n
	})
}

func (b bulk) advances() {
	b.w.Helper()
	before := b.Received()
	b.w.eventually("the transfer goes on", func() bool { return b.Received() > before+MiB })
}

func TestSmallConnectionsStayInTheKernel(t *testing.T) {
	inLayouts(t, borrowing(auto, nearOnly()...), func(t *testing.T, l layout) {
		w := newWorld(t, l, lab.Config{})
		p := w.startProxy("--remote", "0.0.0.0/0", "--remote", "::/0")
		for range 5 {
			c, s := w.connect()
			w.want("a small exchange", exchange(c, s, 4*KiB), "ok")
			w.check(errors.Join(c.Close(), s.Close()))
		}
		c, s := w.connect()
		w.want("one that stays open", chat(c, s), "ok")
		for _, name := range []string{"lh-lan0", "lh-wan0"} {
			device, err := w.Near.Edge.Netlink.LinkByName(name)
			w.check(err)
			if n := device.Attrs().Statistics.TxPackets; n > 0 {
				t.Errorf("%d packets reached the proxy by %s", n, name)
			}
		}
		w.eventually("only the open one is listed", func() bool { return len(p.connections()) == 1 })
		status, err := w.Near.Edge.Run(w.Context(), binary(t), "status")
		w.check(err)
		w.wantWords("status", status, "watched")
		w.wantWords("status", status, "Not split, because it is not carrying bulk.")
		w.want("the memory for flows", fmt.Sprint(p.metric("longhaul_buffer_used_bytes")), "0")

		p.wantToCarry("bulk, later", c, s)
		p.wantJoins("bulk", 1)
	})
}

func TestBulkOnAShortPathStaysInTheKernel(t *testing.T) {
	w := newWorld(t, layout{split: auto}, lab.Config{Path: lab.NewPath(0, 10*time.Microsecond, 0, 0)})
	p := w.startProxy()
	// A busy machine can make one handshake look slow.
	w.eventually("a connection is left alone for its short path", func() bool {
		c, s := w.connect()
		defer c.abort()
		w.want("the transfer", exchange(c, s, 2*MiB), "ok")
		return slices.ContainsFunc(p.connections(), func(f proxy.Flow) bool {
			return f.Stage == proxy.StageWatched && strings.Contains(f.Reason, "too short to gain")
		})
	})
	w.want("counted", fmt.Sprint(p.byReason("flows_declined", "short_path")), "1")
}

// Each interruption must leave flows of every kind unharmed, and be followed by a split.
func TestFlowsOutlastTheProxy(t *testing.T) {
	t.Parallel()
	for name, interrupt := range map[string]func(w *world, p *proxyProcess, policy string, meanwhile func()) *proxyProcess{
		"a restart": func(w *world, p *proxyProcess, policy string, meanwhile func()) *proxyProcess {
			w.check(p.Stop(w.within(patience / 2))) // well before the drain's timeout
			meanwhile()
			return w.startProxy("--config", policy)
		},
		"a route removed and added": func(w *world, p *proxyProcess, policy string, meanwhile func()) *proxyProcess {
			w.check(os.WriteFile(policy, []byte("version: 1\nroutes: []\n"), 0o600))
			if w.split == always { // a rewritten flow's packets still cross the proxy
				w.eventually("no flow is split", func() bool {
					return !slices.ContainsFunc(p.connections(), func(f proxy.Flow) bool { return f.Stage != proxy.StageAttended })
				})
				w.want("flows that still cross it", fmt.Sprint(len(p.connections())), "3")
			} else {
				p.awaitNoFlows()
			}
			meanwhile()
			w.check(w.Far.WritePolicy(policy))
			return p
		},
	} {
		t.Run(name, func(t *testing.T) {
			inLayouts(t, bothWaysToSplit(), func(t *testing.T, l layout) {
				w := newWorld(t, l, lab.Config{Path: lab.NewPath(modestRate, 40*ms, 100, 1e-4)})
				w.strictNAT()
				policy := w.policy()
				p := w.startProxy("--config", policy)
				app, peer := w.connectApp()
				upload := w.startBulk(app, peer)
				app, peer = w.connectApp()
				download := w.startBulk(peer, app)
				idleApp, idlePeer := w.connectApp()
				p.awaitSplit(2)

				p = interrupt(w, p, policy, func() {
					upload.advances()
					download.advances()
				})
				p.awaitSplit(2)
				upload.advances()
				download.advances()
				upload.stop()
				download.stop()
				w.want("the idle connection", exchange(idleApp, idlePeer, MiB), "ok")
				if cc.Bytes(p.carried(idlePeer)) < MiB/2 {
					t.Error("it was not sped up")
				}
			})
		})
	}
}

func TestRouteAddedLaterSpeedsUpOpenConnections(t *testing.T) {
	t.Parallel()
	w := newWorld(t, layout{split: auto}, lab.Config{Path: modestPath})
	policy := filepath.Join(t.TempDir(), "policy.yaml")
	w.check(os.WriteFile(policy, []byte("version: 1\nroutes: []\n"), 0o600))
	p := w.startProxy("--config", policy)
	upload := w.startBulk(w.connectApp())
	upload.advances()
	p.wantOpened(0)
	w.check(w.Far.WritePolicy(policy))
	p.awaitSplit(1)
	upload.advances()
}

func TestFrozenProxyHoldsUpOnlyWhatItOwes(t *testing.T) {
	inLayouts(t, bothWaysToSplit(), func(t *testing.T, l layout) {
		w := newWorld(t, l, lab.Config{Path: modestPath})
		p := w.startProxy()
		app, peer := w.connectApp()
		w.want("a transfer", exchange(app, peer, MiB), "ok")
		p.awaitNothingOwedTo(peer)
		upload := w.startBulk(w.connectApp())
		p.awaitSplit(2)

		w.check(p.Signal(syscall.SIGSTOP))
		time.Sleep(settle) // for the signal to take effect
		w.want("the idle flow, while the proxy is frozen", exchange(app, peer, 256*KiB), "ok")
		w.check(p.Signal(syscall.SIGCONT))
		upload.advances()
		upload.stop()
		carried := p.carried(peer)
		w.want("the idle flow, afterwards", exchange(app, peer, MiB), "ok")
		if cc.Bytes(p.carried(peer)-carried) < MiB {
			t.Error("it no longer crosses the proxy")
		}
	})
}

func TestServiceThatOutgrowsTheLocalScaleGetsALargerOne(t *testing.T) {
	t.Parallel()
	w := newWorld(t, layout{split: auto}, lab.Config{Path: lab.NewPath(100*lab.Mbit, 100*ms, 2000, 0)})
	small := socketOption(unix.SO_RCVBUF, 100<<10)
	p := w.startProxy()
	l := w.listen()
	download := func() proxy.Flow {
		app := w.dial(l.AddrPort(), small)
		w.transfer(w.accept(l), app, 6*MiB)
		defer app.abort()
		return p.flow()
	}
	if first := download(); first.ScaleRaised {
		t.Errorf("the first connection: %+v", first)
	}
	p.awaitNoFlows()
	if second := download(); !second.ScaleRaised {
		t.Errorf("the second connection: %+v", second)
	}
	p.wantJoins("bulk", 1)
	p.wantJoins("handshake", 1)
}

// The differential tests meet joins and leaves at many moments. These are the rest.
func TestChurnUnderLoad(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(*world){
		"clean":         func(*world) {},
		"loss":          func(w *world) { w.WAN.Change(func(c *link.Config) { c.Loss = 5e-3 }) },
		"reordering":    func(w *world) { w.WAN.Change(func(c *link.Config) { c.Reorder, c.ReorderDelay = 0.02, 3*ms }) },
		"no timestamps": func(w *world) { w.sysctlBoth("net.ipv4.tcp_timestamps=0") },
		"ECN": func(w *world) {
			w.sysctlBoth("net.ipv4.tcp_ecn=1")
			w.WAN.Change(func(c *link.Config) { c.MarkAbove = 2 * ms })
		},
		"small buffers": func(w *world) { w.sysctlBoth("net.ipv4.tcp_rmem=4096 65536 131072") },
	} {
		t.Run(name, func(t *testing.T) {
			inLayouts(t, []layout{{gateway: true, split: churning}, {family: lab.IPv6, inbound: true, split: churning}}, func(t *testing.T, l layout) {
				w := newWorld(t, l, lab.Config{Path: lab.NewPath(50*lab.Mbit, 6*ms, 200, 0)})
				w.strictNAT()
				prepare(w)
				p := w.startProxy()
				c, s := w.connect()
				w.eventuallyWithin(2*patience, "the flow has been joined and split many times", func() bool {
					if result := exchange(c, s, MiB); result != "ok" {
						t.Fatal(result)
					}
					return p.byReason("leaves", "quiet") >= 20 && p.metric("longhaul_sent_bytes_total") > int(MiB)
				})
				w.check(c.CloseWrite())
				w.want("after a half close", s.rest(), "EOF")
				w.transfer(s, c, 2*MiB)
			})
		})
	}
}

// A stream wraps its sequence numbers while the proxy comes and goes.
func TestChurnAcrossASequenceWrap(t *testing.T) {
	t.Parallel()
	w := newWorld(t, layout{split: churning}, lab.Config{Path: lab.NewPath(50*lab.Mbit, 6*ms, 200, 0)})
	p := w.startProxy()
	l := w.listen()
	var c, s socket
	last := w.sample(going(lab.Out, ack), func() {
		c, s = w.dial(l.AddrPort(), startingAt(-int(2*MiB))), w.accept(l)
		w.want("the transfer", exchange(c, s, 4*MiB), "ok")
	})
	if seq := cc.Bytes(last.TCP().SequenceNumber()); seq > 3*MiB {
		t.Errorf("the stream ended at %d, so it did not wrap", seq)
	}
	p.wantCarried(256*KiB, 256*KiB)
}
