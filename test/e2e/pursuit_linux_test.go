package e2e

import (
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/longhaul-proxy/longhaul/internal/lab"
)

func TestPursuitEndsWithTheFlowInTheKernelAndNothingLeftBehind(t *testing.T) {
	// Only cls_bpf's filters show in a footprint.
	all := []layout{{split: auto, clsBPF: true}, {family: lab.IPv6, gateway: true, clsBPF: true}}
	inLayouts(t, all, func(t *testing.T, l layout) {
		w := newWorld(t, l, lab.Config{Path: slowEnough.Path, SecondUplink: true})
		allowDetours(w)
		p := w.startProxy("--interface", lab.Uplink)
		before := w.footprint()
		app, peer := w.connectApp()
		w.want("the streams", fmt.Sprint(w.duplex(app, peer, patience, func(w *world) {
			// Only a rule for the application's own address finds the new route.
			w.ip(w.Near.Edge, fmt.Sprintf("route add %v via %s dev %s table 7", w.peer.Addr[w.family], secondRouter[w.family], lab.SecondUplink))
			w.ip(w.Near.Edge, fmt.Sprintf("%s rule add from %v table 7", [...]string{lab.IPv4: "-4", lab.IPv6: "-6"}[w.family], w.app.Addr[w.family]))
			answerBySecondUplink(w)
			w.eventually("the second uplink is hooked", func() bool { return w.footprint() != before })
			w.wantDirect()
		})), "[ok ok]")
		w.eventually("the hooks have gone", func() bool { return w.footprint() == before })
		p.wantOpened(1)
		if left := p.byReason("leaves", "detour"); left != 1 {
			t.Errorf("%d flows left for a detour", left)
		}
		w.check(p.Stop(w.within(patience)))
		w.want("the connection after the stop", chat(app, peer), "ok")
	})
}

// pausedDownload is one whose reader has stopped, so that the proxy owes it bytes behind a
// shut window. Its route has then moved, and the proxy has hooked the second uplink.
type pausedDownload struct {
	*world
	proxy  *proxyProcess
	reader socket
	stream *lab.Stream
	// unpursued is the footprint from before the move.
	unpursued string
}

const pausedDownloadSize = 16 * MiB

func inPursuit(t *testing.T, run func(*pausedDownload)) {
	all := []layout{{split: auto, clsBPF: true}, {family: lab.IPv6, gateway: true, clsBPF: true}}
	inLayouts(t, all, func(t *testing.T, l layout) {
		w := newWorld(t, l, lab.Config{Path: slowEnough.Path, SecondUplink: true})
		allowDetours(w)
		d := &pausedDownload{world: w, proxy: w.startProxy("--interface", lab.Uplink), stream: lab.NewStream(0)}
		app, peer := w.connectApp()
		w.warm(app, peer)
		d.reader, d.unpursued = app, w.footprint()
		peer.allow(2 * patience)
		go func() { _ = lab.NewStream(0).Send(peer, pausedDownloadSize) }() // the reader reports a failure
		w.eventually("the reader's window is shut", func() bool { return peer.info().Snd_wnd == 0 })
		goRound(w)
		w.eventually("the second uplink is hooked", func() bool { return w.footprint() != d.unpursued })
		run(d)
	})
}

func (d *pausedDownload) awaitFound() {
	d.Helper()
	d.eventually("the flow is found", func() bool { return strings.Contains(d.proxy.Output(), "a route has moved split flows") })
}

func (d *pausedDownload) wantTheRest() {
	d.Helper()
	d.reader.allow(2 * patience)
	_, err := io.CopyN(d.stream, d.reader, int64(pausedDownloadSize))
	d.want("the download", outcome(err), "ok")
}

func TestPursuitOfAPausedReader(t *testing.T) {
	inPursuit(t, func(d *pausedDownload) {
		d.awaitFound()
		d.wantTheRest()
		d.eventually("the hooks have gone", func() bool { return d.footprint() == d.unpursued })
	})
}

func TestPursuedInterfaceGoesDown(t *testing.T) {
	inPursuit(t, func(d *pausedDownload) {
		d.awaitFound()
		// With the peer unheard, no packet shows the proxy the new way.
		d.dropAll(func(lab.Direction, lab.Packet) bool { return true })
		d.check(d.Near.Edge.SetUp(lab.SecondUplink, false))
		d.check(d.Router.SetUp(d.Near.Edge.Name+"-"+lab.SecondUplink, false)) // which takes its routes too
		before := d.reader.info().Segs_in
		d.eventually("the proxy's probes arrive", func() bool { return d.reader.info().Segs_in > before })
		d.WAN.SetHook(nil)
		d.wantTheRest()
	})
}

func TestPursuitMakesWayForAProxyThatStarts(t *testing.T) {
	inPursuit(t, func(d *pausedDownload) {
		occupySecondUplink(d.world)
		d.proxy.Kill() // a stop would wait for the reader
	})
}

func TestStartRemovesTheHooksOfACrashedPursuit(t *testing.T) {
	inPursuit(t, func(d *pausedDownload) {
		d.proxy.Kill()
		d.startProxy("--interface", lab.Uplink, "--state-dir", "")
		d.want("the footprint", d.footprint(), d.unpursued)
	})
}
