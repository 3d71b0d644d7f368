package e2e

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/longhaul-proxy/longhaul/internal/lab"
)

// firewall loads rules on the proxy's host for the packets that leave by its
// uplink, and for those that arrive by it.
func (w *world) firewall(leaving, arriving []string) {
	w.Helper()
	load := func(hook, side string, rules []string) {
		if w.gateway {
			hook = "forward"
		}
		for _, rule := range rules {
			w.nft(w.Near.Edge, "filter hook "+hook, fmt.Sprintf("%s %s meta l4proto tcp %s", side, lab.Uplink, rule))
		}
	}
	load("output", "oifname", leaving)
	load("input", "iifname", arriving)
}

// blocked is a connection that a rule stops, and then one that it lets through.
func blocked(leaving, arriving []string) func(*world) {
	return func(w *world) {
		w.firewall(leaving, arriving)
		l, err := w.server.ListenAt(w.closedPort())
		w.check(err)
		defer l.Close()
		_, dialErr := w.adopt(w.client.Dial(w.within(time.Second), l.AddrPort()))
		w.see("connect %s", outcome(dialErr))
		works(w)
	}
}

func TestFirewall(t *testing.T) {
	port9 := []string{"tcp dport 9 drop", "tcp sport 9 drop"}
	differ(t,
		scenario{name: "drops what leaves", want: "connect blocks; ok", run: blocked(port9, nil)},
		scenario{name: "drops what arrives", want: "connect blocks; ok", run: blocked(nil, port9)},
		scenario{name: "drops an open flow", want: "ok; blocks", run: func(w *world) {
			app, peer := w.connectApp()
			w.see("%s", chat(app, peer))
			w.firewall(nil, []string{"drop"})
			peer.say("unwanted")
			app.allow(time.Second)
			_, err := app.Read(make([]byte, 1))
			w.see("%s", outcome(err))
		}},
		scenario{name: "tracks state", want: "ok; EOF", run: func(w *world) {
			strict := []string{"ct state established accept", "ct state new tcp flags syn accept", "reject with tcp reset"}
			w.firewall(strict, strict)
			w.keepConntrackStrict()
			c, s := w.connect()
			w.see("%s", exchange(c, s, 2*MiB))
			w.check(c.Close())
			w.see("%s", s.rest())
		}},
		scenario{name: "checks reverse paths", want: "ok", run: func(w *world) {
			w.check(w.Near.Edge.Sysctl("net.ipv4.conf.all.rp_filter=1"))
			w.nft(w.Near.Edge, "filter hook prerouting", "meta l4proto tcp fib saddr . iif oif missing drop")
			works(w)
		}},
		scenario{name: "translates the source", only: isOutbound, want: "translated true; ok", run: func(w *world) {
			w.check(w.Near.Edge.AddAddrs(lab.Uplink, w.Near.Spare()))
			public := w.Near.Spare()[w.family]
			w.nft(w.Near.Edge, "nat hook postrouting", fmt.Sprintf("meta l4proto tcp snat %s to %s", w.nftIP(), netip.AddrPortFrom(public, 6000)))
			c, s := w.connect()
			w.see("translated %v; %s", s.remote() == netip.AddrPortFrom(public, 6000), exchange(c, s, MiB))
		}},
		scenario{name: "forwards a port", only: isInbound, want: "ok", run: func(w *world) {
			l := w.listen()
			w.nft(w.Near.Edge, "nat hook prerouting", fmt.Sprintf("tcp dport 8080 dnat %s to %s", w.nftIP(), l.AddrPort()))
			w.see("%s", exchange(w.dial(netip.AddrPortFrom(w.Near.Edge.Addr[w.family], 8080)), w.accept(l), MiB))
		}},
		scenario{name: "marks reach the interface", want: "ok", run: func(w *world) {
			w.firewall([]string{"meta mark set 0x2a"}, nil)
			w.nft(w.Near.Edge, "filter hook egress device "+lab.Uplink, "meta l4proto tcp meta mark != 0x2a drop")
			works(w)
		}},
		scenario{name: "no mark leaks", want: "ok", run: func(w *world) {
			w.firewall(nil, []string{"meta mark != 0 drop"})
			w.nft(w.Near.Edge, "filter hook egress device "+lab.Uplink, "meta mark != 0 drop")
			works(w)
		}},
	)
}

func (w *world) nftIP() string { return [...]string{lab.IPv4: "ip", lab.IPv6: "ip6"}[w.family] }

func (w *world) setUplinkMTU(mtu int) {
	w.check(errors.Join(w.Near.Edge.SetMTU(lab.Uplink, mtu), w.Router.SetMTU(w.Near.RouterPort, mtu)))
}

// settle gives the proxy time to hear of a change that no packet announces.
const settle = time.Second

func TestInterfaceChanges(t *testing.T) {
	differ(t,
		scenario{name: "MTU shrinks", want: "ok; ok", run: midway(func(w *world) { w.setUplinkMTU(1300) })},
		scenario{
			name: "MTU grows", want: "ok", lab: lab.Config{Near: jumbo, Far: jumbo},
			prepare: func(w *world) { w.setUplinkMTU(1500) },
			run: func(w *world) {
				w.setUplinkMTU(9000)
				time.Sleep(settle)
				packetsUpTo(9000)(w)
			},
		},
		scenario{name: "address added", only: isSidecar, want: "ok", run: func(w *world) {
			w.check(w.app.AddAddrs(lab.Uplink, w.Near.Spare()))
			at := netip.AddrPortFrom(w.Near.Spare()[w.family], 5000)
			w.client, w.server = w.app, w.peer
			l := w.listen()
			w.see("%s", exchange(w.dial(l.AddrPort(), bindTo(at)), w.accept(l), MiB))
		}},
		scenario{name: "hardware address changes", only: isEthernet, want: "ok; ok", run: midway(changeHardwareAddress)},
		scenario{name: "next hop changes", want: "ok; ok", run: midway(func(w *world) {
			w.check(w.Router.AddAddrs(w.Near.RouterPort, w.Near.Spare()))
			w.check(w.Near.Edge.SetDefaultRoute(lab.Uplink, w.Near.Spare()))
		})},
		scenario{name: "link goes down and up", want: "ok; ok; ok", run: func(w *world) {
			midway(func(w *world) {
				w.check(w.Near.Edge.SetUp(lab.Uplink, false))
				time.Sleep(500 * ms)
				w.check(w.Near.Edge.SetUp(lab.Uplink, true))
				w.check(w.Near.Edge.SetDefaultRoute(lab.Uplink, w.Near.NextHop))
			})(w)
			works(w)
		}},
		scenario{name: "made again while both ends wait", only: isEthernet, want: "ok", prepare: bridgeUplink, run: func(w *world) {
			app, peer := w.connectApp()
			w.want("at first", chat(app, peer), "ok")
			time.Sleep(100 * ms) // the last ACK must be out
			w.setOutage(true)
			app.say("hello")
			time.Sleep(100 * ms)
			w.ip(w.Near.Edge, "link del br0")
			bridgeUplink(w)
			w.setOutage(false)
			w.see("%s", peer.hear("hello"))
		}},
	)
}

func changeHardwareAddress(w *world) {
	uplink, err := w.Near.Edge.Netlink.LinkByName(lab.Uplink)
	w.check(err)
	address := net.HardwareAddr{2, 0, 0, 0, 0, 0x42}
	w.check(w.Near.Edge.Netlink.LinkSetHardwareAddr(uplink, address))
	port, err := w.Router.Netlink.LinkByName(w.Near.RouterPort)
	w.check(err)
	w.check(w.Router.Netlink.NeighSet(&netlink.Neigh{
		LinkIndex: port.Attrs().Index, State: netlink.NUD_PERMANENT,
		IP: w.Near.Edge.Addr[w.family].AsSlice(), HardwareAddr: address,
	}))
}
