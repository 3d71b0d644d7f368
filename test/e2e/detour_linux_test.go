package e2e

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/longhaul-proxy/longhaul/internal/lab"
)

var secondRouter = [...]string{lab.IPv4: "198.18.2.1", lab.IPv6: "fd00:1:2::1"}

// leaveBySecondUplink adds or deletes a route that takes the near site's packets that way.
func (w *world) leaveBySecondUplink(verb string) {
	w.ip(w.Near.Edge, fmt.Sprintf("route %s %v via %s dev %s", verb, w.peer.Addr[w.family], secondRouter[w.family], lab.SecondUplink))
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

func goRound(w *world) {
	w.leaveBySecondUplink("add")
	answerBySecondUplink(w)
}

// occupySecondUplink gives it a proxy of its own. The first then hears as little of the
// flows that move there as if they had moved to another gateway.
func occupySecondUplink(w *world) {
	allowDetours(w)
	_, err := w.Near.Edge.StartProxy(w.Context(), binary(w.T), "--interface", lab.SecondUplink, "--remote", "203.0.113.0/24", "--state-dir", "")
	w.check(err)
}

// detour is a way for routes to move, and the interfaces that the proxy has.
type detour struct {
	name       string
	fault      func(*world)
	interfaces []string
}

func detours() []detour {
	first := []string{lab.Uplink}
	return []detour{
		{"out round the proxy for a while", func(w *world) {
			w.leaveBySecondUplink("add")
			time.Sleep(time.Second)
			w.leaveBySecondUplink("del")
		}, first},
		{"out round the proxy", func(w *world) { w.leaveBySecondUplink("add") }, first},
		{"back round the proxy", answerBySecondUplink, first},
		{"both ways round the proxy", goRound, first},
		{"both ways round the proxy, on a path that loses what it then sends", func(w *world) {
			goRound(w)
			w.dropAll(func(lab.Direction, lab.Packet) bool { return true })
			time.Sleep(5 * time.Second)
			w.WAN.SetHook(nil)
		}, first},
		{"to another of its interfaces, as the first goes down", failOver, []string{lab.Uplink, lab.SecondUplink}},
		{"round the proxy, as its interface goes down", failOver, first},
	}
}

func (d detour) scenario(prepare, run func(*world), want string) scenario {
	s := scenario{
		name: d.name, slow: true, only: isOutbound, run: run, want: want,
		lab: lab.Config{Path: slowEnough.Path, SecondUplink: true}, prepare: prepare,
	}
	for _, name := range d.interfaces {
		s.flags = append(s.flags, "--interface", name)
	}
	return s
}

func TestRoutesMoveUnderOpenFlows(t *testing.T) {
	var all []scenario
	for _, d := range detours() {
		all = append(all, d.scenario(allowDetours, bothWays(d.fault), "ok ok ok ok ok ok"))
	}
	differInTurn(t, all...)
}

func TestRoutesMoveOutOfHearing(t *testing.T) {
	var all []scenario
	for _, d := range detours() {
		if len(d.interfaces) == 1 && !strings.HasPrefix(d.name, "back") { // the others need no pursuit
			all = append(all, d.scenario(occupySecondUplink, bothWays(d.fault), "ok ok ok ok ok ok"))
		}
	}
	differInTurn(t, all...)
}

// duplex has both ends of a connection send bulk across a fault. It returns how the reading
// went at each, which checks every byte.
func (w *world) duplex(app, peer socket, wait time.Duration, fault func(*world)) (outcomes [2]string) {
	const size = 8 * MiB
	w.warm(app, peer)
	var underWay, reading sync.WaitGroup
	for i, end := range []socket{app, peer} {
		end.allow(wait)
		go func() { _ = lab.NewStream(0).Send(end, size) }() // the reader reports a failure
		underWay.Add(1)
		reading.Go(func() {
			stream := lab.NewStream(0)
			_, err := io.CopyN(stream, end, int64(512*KiB))
			// The wait is for progress. After an outage the kernels alone can take 25 s for the rest.
			for underWay.Done(); err == nil && stream.Offset() < size; {
				app.allow(wait)
				peer.allow(wait)
				_, err = io.CopyN(stream, end, int64(min(MiB, size-stream.Offset())))
			}
			outcomes[i] = outcome(err)
		})
	}
	underWay.Wait()
	fault(w)
	reading.Wait()
	return outcomes
}

// The stream that is owed nothing runs ahead, and its ends then refuse the proxy's old acknowledgments.
func TestRoutesMoveUnderBulkBothWays(t *testing.T) {
	var all []scenario
	for _, d := range detours() {
		s := d.scenario(allowDetours, func(w *world) {
			app, peer := w.connectApp()
			w.see("%s", w.duplex(app, peer, patience, d.fault))
		}, "[ok ok]")
		s.slow = false // all at once, they would ask the emulators for 2 Gbit/s
		all = append(all, s)
	}
	differ(t, all...)
}

// The proxy cannot learn that its sweep has arrived, so it still counts the bytes as owed.
func TestStopSparesAFlowThatWentOnOutOfHearing(t *testing.T) {
	inLayouts(t, []layout{{split: auto}, {family: lab.IPv6, gateway: true}}, func(t *testing.T, l layout) {
		w := newWorld(t, l, lab.Config{Path: slowEnough.Path, SecondUplink: true})
		occupySecondUplink(w)
		p := w.startProxy("--interface", lab.Uplink, "--drain-timeout", "5s")
		app, peer := w.connectApp()
		w.warm(app, peer)
		w.writeInto([]writer{{from: app, to: peer, size: 4 * MiB, inBulk: true}}, func() { goRound(w) })
		w.want("the upload", w.seen[0], "ok")
		if err := p.Stop(w.within(patience)); err == nil {
			t.Error("the proxy claims to have delivered everything")
		}
		w.want("the connection after the stop", chat(app, peer), "ok")
	})
}

// Each end may refuse the sweep, whose acknowledgment is old by then.
func TestBulkBothWaysOutOfHearingIsWholeOrStalls(t *testing.T) {
	inLayouts(t, []layout{{split: auto}, {family: lab.IPv6, gateway: true}}, func(t *testing.T, l layout) {
		w := newWorld(t, l, lab.Config{Path: slowEnough.Path, SecondUplink: true})
		occupySecondUplink(w)
		p := w.startProxy("--interface", lab.Uplink)
		app, peer := w.connectApp()
		for _, got := range w.duplex(app, peer, 15*time.Second, goRound) {
			if w.Log(got); got != "ok" && got != "blocks" {
				t.Errorf("a reader met %s", got)
			}
		}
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
