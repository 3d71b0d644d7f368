package e2e

import (
	"fmt"
	"io"
	"slices"
	"sync"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/longhaul-proxy/longhaul/internal/lab"
)

// leaveBySecondUplink adds or deletes a route that takes the near site's packets that way.
func (w *world) leaveBySecondUplink(verb string) {
	w.ip(w.Near.Edge, fmt.Sprintf("route %s %v via %s dev %s", verb, w.peer.Addr[w.family],
		[...]string{lab.IPv4: "198.18.2.1", lab.IPv6: "fd00:1:2::1"}[w.family], lab.SecondUplink))
}

func allowDetours(w *world) {
	w.check(w.Near.Edge.Sysctl("net.ipv4.conf.all.rp_filter=0",
		"net.ipv4.conf."+lab.Uplink+".rp_filter=0", "net.ipv4.conf."+lab.SecondUplink+".rp_filter=0"))
}

// bothWays has writers at both ends meet a fault.
func bothWays(fault func(*world)) func(*world) {
	return func(w *world) {
		w.writeInto(slices.Concat(w.writers(w.connectApp), w.writers(w.connectPeer)), func() { fault(w) })
	}
}

func failOver(w *world) {
	w.check(w.Near.Edge.SetUp(lab.Uplink, false))
	w.leaveBySecondUplink("add")
	answerBySecondUplink(w)
}

func TestRoutesMoveUnderOpenFlows(t *testing.T) {
	moves := func(name string, fault func(*world), interfaces ...string) scenario {
		s := scenario{
			name: name, slow: true, only: isOutbound, run: bothWays(fault), want: "ok ok ok ok ok ok",
			lab:     lab.Config{Path: slowEnough.Path, SecondUplink: true},
			prepare: allowDetours,
		}
		for _, name := range interfaces {
			s.flags = append(s.flags, "--interface", name)
		}
		return s
	}
	differ(t,
		moves("out round the proxy for a while", func(w *world) {
			w.leaveBySecondUplink("add")
			time.Sleep(time.Second)
			w.leaveBySecondUplink("del")
		}, lab.Uplink),
		moves("out round the proxy", func(w *world) { w.leaveBySecondUplink("add") }, lab.Uplink),
		moves("back round the proxy", answerBySecondUplink, lab.Uplink),
		moves("both ways round the proxy", func(w *world) {
			w.leaveBySecondUplink("add")
			answerBySecondUplink(w)
		}, lab.Uplink),
		moves("both ways round the proxy, on a path that loses what it then sends", func(w *world) {
			w.leaveBySecondUplink("add")
			answerBySecondUplink(w)
			w.dropAll(func(lab.Direction, lab.Packet) bool { return true })
			time.Sleep(5 * time.Second)
			w.WAN.SetHook(nil)
		}, lab.Uplink),
		moves("to another of its interfaces, as the first goes down", failOver, lab.Uplink, lab.SecondUplink),
		moves("round the proxy, as its interface goes down", failOver, lab.Uplink),
	)
}

// The proxy cannot learn that its sweep has arrived, so it still counts the bytes as owed.
func TestStopSparesAFlowThatWentOnByAnotherRoute(t *testing.T) {
	inLayouts(t, []layout{{split: auto}, {family: lab.IPv6, gateway: true}}, func(t *testing.T, l layout) {
		w := newWorld(t, l, lab.Config{Path: slowEnough.Path, SecondUplink: true})
		allowDetours(w)
		p := w.startProxy("--interface", lab.Uplink, "--drain-timeout", "5s")
		app, peer := w.connectApp()
		w.warm(app, peer)
		w.writeInto([]writer{{from: app, to: peer, size: 4 * MiB, inBulk: true}}, func() {
			w.leaveBySecondUplink("add")
			answerBySecondUplink(w)
		})
		w.want("the upload", w.seen[0], "ok")
		if err := p.Stop(w.within(patience)); err == nil {
			t.Error("the proxy claims to have delivered everything")
		}
		w.want("the connection after the stop", chat(app, peer), "ok")
	})
}

// Each end may refuse the sweep, whose acknowledgment is old by then.
func TestBulkBothWaysRoundTheProxyIsWholeOrStalls(t *testing.T) {
	const size = 4 * MiB
	inLayouts(t, []layout{{split: auto}, {family: lab.IPv6, gateway: true}}, func(t *testing.T, l layout) {
		w := newWorld(t, l, lab.Config{Path: slowEnough.Path, SecondUplink: true})
		allowDetours(w)
		p := w.startProxy("--interface", lab.Uplink)
		app, peer := w.connectApp()
		w.warm(app, peer)
		var underWay, reading sync.WaitGroup
		for _, end := range []socket{app, peer} {
			end.allow(15 * time.Second)
			go func() {
				if lab.NewStream(0).Send(end, size) == nil {
					_ = end.CloseWrite() // the reader reports a failure
				}
			}()
			underWay.Add(1)
			reading.Go(func() {
				stream := lab.NewStream(0)
				_, err := io.CopyN(stream, end, int64(512*KiB))
				if underWay.Done(); err == nil {
					_, err = io.CopyN(stream, end, int64(size-stream.Offset()))
				}
				if w.Log(outcome(err)); err != nil && outcome(err) != "blocks" {
					w.Errorf("after %d bytes: %v", stream.Offset(), err)
				}
			})
		}
		underWay.Wait()
		w.leaveBySecondUplink("add")
		answerBySecondUplink(w)
		reading.Wait()
		p.wantCarried(256*KiB, 256*KiB)
		p.Kill() // a stop would wait for bytes that it cannot know to be delivered
	})
}

// The hooks cannot tell whose a fragment is until they have seen the first.
func TestFragmentsInReverse(t *testing.T) {
	differ(t, scenario{name: "reversed", slow: true, only: isIPv4, want: "ok; reversed: true", capture: either, run: func(w *world) {
		w.sysctlBoth("net.ipv4.ip_no_pmtu_disc=1")
		w.check(w.Router.SetMTU("wan-back", 1280))
		var first lab.Packet
		reversed := w.dropAll(func(d lab.Direction, p lab.Packet) bool {
			switch ip := header.IPv4(p); {
			case d != lab.Back || p.Family() != lab.IPv4:
			case ip.More() && first == nil:
				first = slices.Clone(p)
				return true
			case !ip.More() && ip.FragmentOffset() > 0 && first != nil:
				w.WAN.Inject(d, p)
				w.WAN.Inject(d, first)
				first = nil
				return true
			}
			return false
		})
		works(w)
		w.see("reversed: %v", reversed.Load() > 100)
	}})
}
