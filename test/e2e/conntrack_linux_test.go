package e2e

import (
	"io"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
)

// nat has a gateway masquerade, and drop whatever its conntrack finds invalid.
func (w *world) nat() {
	w.nft(w.Near.Edge, "nat hook postrouting", "oifname "+lab.Uplink+" masquerade")
	w.nft(w.Near.Edge, "filter hook forward", "meta l4proto tcp ct state invalid drop")
}

// strictNAT is nat on a gateway, with every packet checked against its window.
func (w *world) strictNAT() {
	if w.gateway {
		w.nat()
		w.keepConntrackStrict()
	}
}

// keepConntrackStrict tracks connections only from their SYN, and in a zone. The proxy
// does not find them there, so it cannot excuse its own packets from the window check.
func (w *world) keepConntrackStrict() {
	w.check(w.Near.Edge.Sysctl("net.netfilter.nf_conntrack_tcp_loose=0"))
	for _, hook := range []string{"prerouting", "output"} {
		_, err := w.Near.Edge.Run(w.Context(), "nft",
			"table inet zones { chain "+hook+" { type filter hook "+hook+" priority raw; ct zone set 1; }; }")
		w.check(err)
	}
}

// Once the proxy has gone, the peer can send past the application's window. A NAT that
// finds this invalid does not translate it, and its host answers with a reset.
func TestHostNATSparesASlowReaderOnceTheProxyHasGone(t *testing.T) {
	t.Parallel()
	type reader func(cc.Bytes)
	for name, interrupt := range map[string]func(p *proxyProcess, peer socket, read reader){
		"a stop": func(p *proxyProcess, peer socket, read reader) {
			peer.flood()
			read(2 * MiB)
			p.w.check(p.Signal(syscall.SIGTERM))
			for !p.Exited() {
				read(256 * KiB)
			}
		},
		"a crash": func(p *proxyProcess, peer socket, _ reader) {
			p.Kill()
			peer.flood()
			time.Sleep(500 * ms)
		},
	} {
		t.Run(name, func(t *testing.T) {
			both := []layout{{gateway: true}, {gateway: true, family: lab.IPv6}}
			inLayouts(t, append(both, borrowing(auto, both...)...), func(t *testing.T, l layout) {
				w := newWorld(t, l, lab.Config{Path: lab.NewPath(20*lab.Mbit, 100*ms, 1000, 0)})
				w.nat()
				p := w.startProxy()
				app, peer := w.connectApp()
				app.set(socketOption(unix.SO_RCVBUF, 50<<10)) // only now, to keep the usual window scale
				w.transfer(peer, app, 2*MiB)
				p.wantCarried(0, MiB)
				p.awaitNothingOwedTo(peer)

				stream := lab.NewStream(0)
				read := func(n cc.Bytes) {
					app.allow(2 * patience)
					_, err := io.CopyN(stream, app, int64(n))
					w.check(err)
				}
				interrupt(p, peer, read)
				for range 3 {
					read(256 * KiB)
					time.Sleep(500 * ms)
				}
			})
		})
	}
}
