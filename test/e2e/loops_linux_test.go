package e2e

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/longhaul-proxy/longhaul/internal/lab"
	"github.com/longhaul-proxy/longhaul/proxy"
)

// With so many flows, a packet that reached the wrong loop would leave some unsplit, or
// stalled. The other tests run three loops, but most have too few flows to meet each.
func TestEveryLoopCarriesItsFlows(t *testing.T) {
	const flows = 12
	inLayouts(t, []layout{{family: lab.IPv4, split: auto}, {family: lab.IPv6, gateway: true, inbound: true}}, func(t *testing.T, l layout) {
		w := newWorld(t, l, lab.Config{})
		start := func(loops int) *proxyProcess {
			p := w.startProxy("--loops", fmt.Sprint(loops))
			device, err := w.Near.Edge.Netlink.LinkByName("lh-wan0")
			w.check(err)
			w.want("the device's queues", fmt.Sprint(max(device.(*netlink.Tuntap).Queues, 1)), fmt.Sprint(loops))
			return p
		}
		p := start(4)
		turns := make(chan struct{}, flows)
		var apps, peers [flows]socket
		for i := range flows {
			apps[i], peers[i] = w.connectApp()
		}
		carriesAll := func(when string) {
			t.Helper()
			before := map[string]proxy.Flow{}
			for _, f := range p.flows() {
				before[f.Local.String()+f.Remote.String()] = f
			}
			lags := func(f proxy.Flow) bool {
				was := before[f.Local.String()+f.Remote.String()]
				return f.Stage != proxy.StageSplit || min(f.Sent-was.Sent, f.Received-was.Received) < 100*KiB
			}
			w.eventually("the proxy carries every flow "+when, func() bool {
				var running sync.WaitGroup
				for i := range flows {
					running.Go(func() {
						turns <- struct{}{}
						w.want("an exchange "+when, exchange(apps[i], peers[i], 256*KiB), "ok")
						<-turns
					})
				}
				running.Wait()
				carried := p.flows()
				return len(carried) == flows && !slices.ContainsFunc(carried, lags)
			})
		}
		carriesAll("at first")
		p.wantOpened(flows)
		w.want("the active flows", fmt.Sprint(p.metric("longhaul_flows_active")), fmt.Sprint(flows))

		w.check(w.SetPathMTU(1400))
		carriesAll("after ICMP has narrowed the path")
		for _, f := range p.flows() {
			if f.MSS > 1400-40 || f.MSS < 1400-80 {
				t.Errorf("a flow has an MSS of %d", f.MSS)
			}
		}
		if w.family == lab.IPv4 {
			for _, peer := range peers { // a router will fragment what it sends
				peer.set(lab.IntOption(unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT))
			}
			var fragments atomic.Int64
			w.WAN.SetHook(func(d lab.Direction, p lab.Packet) bool {
				if d == lab.Back && header.IPv4(p).More() {
					fragments.Add(1)
				}
				return true
			})
			w.check(w.SetPathMTU(1280))
			// From now on they take turns. Together they overflow the path's queue, and a
			// flow that loses fragments leaves.
			turns = make(chan struct{}, 1)
			carriesAll("in fragments")
			if fragments.Load() < flows {
				t.Errorf("only %d fragments crossed the path", fragments.Load())
			}
		}

		p.awaitNothingOwedTo(peers[0])
		w.eventually("all flows are idle", func() bool {
			return !slices.ContainsFunc(p.flows(), func(f proxy.Flow) bool { return f.Undelivered > 0 })
		})
		p.Kill()
		p = start(1)
		carriesAll("on one loop, after a crash")
		w.check(p.Stop(w.within(patience / 2)))
		p = start(5)
		carriesAll("on five, after a stop")
	})
}
