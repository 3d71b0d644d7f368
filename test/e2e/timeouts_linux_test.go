package e2e

import (
	"fmt"
	"io"
	"math"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
)

// warm carries enough for a proxy that borrows flows to have split this one.
func (w *world) warm(a, b socket) {
	w.Helper()
	if w.split == auto && len(w.proxies) > 0 {
		w.proxies[len(w.proxies)-1].wantToCarry("a first transfer", a, b)
	} else {
		w.want("a first transfer", exchange(a, b, 256*KiB), "ok")
	}
}

// writer is a connection whose first end has something to write when a fault comes.
type writer struct {
	from, to socket
	size     cc.Bytes
	// inBulk is set if it is writing already.
	inBulk bool
}

// writers returns one with a small request, one with a burst, and one in the middle of bulk.
func (w *world) writers(connect func(...lab.SocketOption) (from, to socket), options ...lab.SocketOption) []writer {
	all := []writer{{size: 1}, {size: 100 * KiB}, {size: 4 * MiB, inBulk: true}}
	for i := range all {
		all[i].from, all[i].to = connect()
		w.warm(all[i].from, all[i].to)
	}
	time.Sleep(300 * ms) // for the last acknowledgments
	for _, c := range all {
		c.from.set(options...)
	}
	return all
}

// writeInto has each writer send its bytes across a fault and wait for an answer, and reports how that went.
func (w *world) writeInto(all []writer, fault func()) {
	results, faulted := make([]string, len(all)), make(chan struct{})
	var underWay, running sync.WaitGroup
	for i, c := range all {
		c.from.allow(patience)
		c.to.allow(patience)
		if c.inBulk {
			underWay.Add(1)
		}
		go func() {
			stream := lab.NewStream(0)
			if c.inBulk {
				_, _ = io.CopyN(stream, c.to, int64(512*KiB))
				underWay.Done()
			}
			if _, err := io.CopyN(stream, c.to, int64(c.size-stream.Offset())); err == nil {
				_, _ = c.to.Write([]byte("k")) // the writer reports any failure
			}
		}()
		running.Go(func() {
			if !c.inBulk {
				<-faulted
			}
			err := lab.NewStream(0).Send(c.from, c.size)
			if err == nil {
				_, err = c.from.Read(make([]byte, 1))
			}
			results[i] = outcome(err)
		})
	}
	underWay.Wait()
	fault()
	close(faulted)
	running.Wait()
	w.see("%s", strings.Join(results, " "))
}

// slowEnough is a path on which bulk lasts until a fault has been set up.
var slowEnough = lab.Config{Path: lab.NewPath(modestRate, 20*ms, 100, 0)}

func (w *world) killServer() {
	w.nft(w.server, "filter hook input", "iifname != lo meta l4proto tcp drop")
}

func TestTimeouts(t *testing.T) {
	const timedOut, answered = "ETIMEDOUT ETIMEDOUT ETIMEDOUT", "ok ok ok"
	differ(t,
		scenario{name: "user timeout", slow: true, lab: slowEnough, want: timedOut, run: func(w *world) {
			w.writeInto(w.writers(w.connect, tcpOption(unix.TCP_USER_TIMEOUT, 4000)), w.killServer)
		}},
		scenario{name: "few retries", slow: true, lab: slowEnough, want: timedOut, run: func(w *world) {
			all := w.writers(w.connect)
			w.check(w.client.Sysctl("net.ipv4.tcp_retries2=3"))
			w.writeInto(all, w.killServer)
		}},
		scenario{name: "keepalives wait while data is outstanding", slow: true, only: isOutbound, lab: slowEnough, want: answered, run: func(w *world) {
			w.writeInto(w.writers(w.connect, keepalive...), func() {
				w.setOutage(true)
				time.AfterFunc(6*time.Second, func() { w.setOutage(false) })
			})
		}},
		scenario{name: "window probes find a dead reader", slow: true, want: "ETIMEDOUT", run: onConnection(func(w *world, c, s socket) {
			w.warm(c, s)
			w.check(w.client.Sysctl("net.ipv4.tcp_retries2=3"))
			c.fill()
			w.killServer()
			c.allow(2 * patience)
			w.see("%s", outcome(lab.NewStream(0).Send(c, math.MaxInt64)))
		}, smallBuffers...)},
		scenario{
			name: "the next hop is doubted", slow: true, only: isOutboundSidecar, lab: slowEnough, want: answered,
			prepare: func(w *world) {
				neighbours := "net." + [...]string{lab.IPv4: "ipv4", lab.IPv6: "ipv6"}[w.family] + ".neigh." + lab.Uplink
				w.check(w.app.Sysctl(neighbours+".base_reachable_time_ms=1000", neighbours+".delay_first_probe_time=1", neighbours+".retrans_time_ms=200"))
				w.ip(w.app, "neighbour flush all")
			},
			run: routerChangesItsHardwareAddress,
		},
		scenario{name: "a gateway redials", slow: true, only: isOutboundGateway, lab: slowEnough, want: "ECONNRESET ECONNRESET ECONNRESET", run: redial},
		scenario{name: "a new flow label leaves a dead path", slow: true, only: isIPv6, lab: slowEnough, want: answered, run: func(w *world) {
			w.writeInto(w.writers(w.connectApp), func() { w.killMembers(flowLabel) })
		}},
		scenario{name: "acknowledgments leave it too", slow: true, only: keepsWindowsOpen, lab: slowEnough, want: "ok", run: func(w *world) {
			w.writeInto(w.writers(w.connectPeer)[2:], func() { w.killMembers(flowLabel) })
		}},
	)
}

func isOutboundSidecar(l layout) bool { return isOutbound(l) && isSidecar(l) && isEthernet(l) }
func isOutboundGateway(l layout) bool { return isOutbound(l) && l.gateway }

// keepsWindowsOpen leaves out churning, which shuts them. A kernel that only answers
// window probes keeps its flow label.
func keepsWindowsOpen(l layout) bool { return isIPv6(l) && l.split != churning }

// connectPeer is connect, but returns the far end first.
func (w *world) connectPeer(options ...lab.SocketOption) (peer, app socket) {
	app, peer = w.connectApp(options...)
	return peer, app
}

// A writer that went on being acknowledged would keep confirming the old address.
func routerChangesItsHardwareAddress(w *world) {
	all := w.writers(w.connect)
	chatter, _ := w.connect()
	go func() {
		for err := error(nil); err == nil; time.Sleep(100 * ms) {
			_, err = chatter.Write([]byte("a line\n"))
		}
	}()
	w.writeInto(all, func() {
		w.setOutage(true)
		w.run(w.Router, "ip link set "+w.Near.RouterPort+" address 02:00:00:00:00:99")
		// The router would otherwise give itself away by asking for its neighbour.
		w.ip(w.Router, fmt.Sprintf("neighbour replace %v lladdr %v dev %s nud permanent", w.app.Addr[w.family], w.uplink().Attrs().HardwareAddr, w.Near.RouterPort))
		w.setOutage(false)
	})
}

// redial has a masquerading gateway's line go dead, and come back with another address.
func redial(w *world) {
	edge, bits := w.Near.Edge, [...]int{lab.IPv4: 24, lab.IPv6: 64}[w.family]
	w.nft(edge, "nat hook postrouting", "oifname "+lab.Uplink+" masquerade")
	old := edge.Addr[w.family]
	w.writeInto(w.writers(w.connect), func() {
		w.dropAll(func(_ lab.Direction, p lab.Packet) bool {
			from, to := p.Endpoints()
			return from.Addr() == old || to.Addr() == old
		})
		time.AfterFunc(time.Second, func() {
			_, _ = edge.Run(w.Context(), "ip", "address", "del", netip.PrefixFrom(old, bits).String(), "dev", lab.Uplink)
			_, _ = edge.AddAddrs(lab.Uplink, w.Near.Spare()), edge.SetDefaultRoute(lab.Uplink, w.Near.NextHop) // the writers report a failure
		})
	})
}

func flowLabel(p lab.Packet) uint32 {
	_, label := header.IPv6(p).TOS()
	return label
}

// killMembers has the WAN spread outgoing packets over paths by a key. The path of each
// connection's next packet dies.
func (w *world) killMembers(key func(lab.Packet) uint32) {
	dead := map[netip.AddrPort]uint32{}
	w.dropAll(func(d lab.Direction, p lab.Packet) bool {
		if d != lab.Out || p.TCP() == nil {
			return false
		}
		from, _ := p.Endpoints()
		if _, known := dead[from]; !known {
			dead[from] = key(p)
		}
		return dead[from] == key(p)
	})
}

// A tunnel chooses its source port, and so its path, by the packet's flow hash.
func TestNewHashLeavesADeadPath(t *testing.T) {
	inLayouts(t, []layout{{}, {split: auto}}, func(t *testing.T, l layout) {
		w := newWorld(t, l, slowEnough)
		tunnel("vxlan id 7 remote $other dstport 4789")(w)
		w.check(w.app.AwaitReach(w.peer.Addr[w.family]))
		p := w.startProxy("--interface", overlay)
		w.writeInto(w.writers(w.connect)[2:], func() {
			const vxlanData = 1000
			var dead uint16
			w.dropAll(func(d lab.Direction, p lab.Packet) bool {
				if d != lab.Out || p.Family() != lab.IPv4 || header.IPv4(p).TransportProtocol() != header.UDPProtocolNumber {
					return false
				}
				port := header.UDP(header.IPv4(p).Payload()).SourcePort()
				if dead == 0 && len(p) > vxlanData {
					dead = port
				}
				return port == dead
			})
		})
		w.want("the transfer", w.seen[0], "ok")
		p.wantCarried(4*MiB, 0)
	})
}
