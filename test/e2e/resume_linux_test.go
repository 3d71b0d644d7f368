package e2e

import (
	"net/netip"
	"sync"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
)

// secondFlight sends an object on a new connection. It returns how much payload left in
// the round trip that the first acknowledgment of data began.
func (w *world) secondFlight(to lab.Store, size cc.Bytes) (flight cc.Bytes) {
	var (
		mu      sync.Mutex
		port    netip.AddrPort
		firstAt time.Time
	)
	rtt := w.WAN.Path().RTT()
	w.WAN.SetHook(func(d lab.Direction, p lab.Packet) bool {
		mu.Lock()
		defer mu.Unlock()
		if d != lab.Out || p.TCP() == nil {
			return true
		}
		switch from, _ := p.Endpoints(); {
		case p.Has(header.TCPFlagSyn):
			port = from
		case from != port || len(p.Payload()) == 0:
		case firstAt.IsZero():
			firstAt = time.Now()
		case time.Since(firstAt) > rtt/2 && time.Since(firstAt) < 2*rtt:
			flight += cc.Bytes(len(p.Payload()))
		}
		return true
	})
	_, err := w.app.Put(w.within(patience), to, size, lab.Congestion("cubic"))
	w.check(err)
	w.WAN.SetHook(nil)
	mu.Lock()
	defer mu.Unlock()
	return flight
}

// A receiver's first window is under 128 KiB, so a flight beyond that takes both proxies.
func TestNewConnectionStartsAtThePathsKnownRate(t *testing.T) {
	for name, l := range map[string]layout{"auto": {split: auto, bothEnds: true}, "always": {split: always, bothEnds: true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, l, lab.Config{Path: lab.NewPath(200*lab.Mbit, 300*ms, 2000, 0)})
			p := w.startProxy()
			store, err := w.peer.OpenStore()
			w.check(err)
			defer store.Close()
			if cold := w.secondFlight(store, 8*MiB); cold == 0 || cold > 64*KiB {
				t.Errorf("the first connection's second flight is %d bytes", cold)
			}
			// A busy machine can make the path look slower to any one of them.
			connections := 1
			w.eventually("a second flight of 192 KiB", func() bool {
				connections++
				return w.secondFlight(store, 2*MiB) >= 192*KiB
			})
			p.wantOpened(connections)
		})
	}
}
