package e2e

import (
	encoding "encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/internal/lab"
	"github.com/longhaul-proxy/longhaul/proxy"
)

// footprint lists the interfaces of the proxy's host, and their tc filters.
func (w *world) footprint() string {
	w.Helper()
	links, err := w.Near.Edge.Netlink.LinkList()
	w.check(err)
	var found []string
	for _, l := range links {
		ingress, _ := w.Near.Edge.Netlink.FilterList(l, netlink.HANDLE_MIN_INGRESS)
		egress, _ := w.Near.Edge.Netlink.FilterList(l, netlink.HANDLE_MIN_EGRESS)
		found = append(found, fmt.Sprintf("%s with %d filters", l.Attrs().Name, len(ingress)+len(egress)))
	}
	return strings.Join(found, ", ")
}

// wantDirect checks that a new connection needs no second SYN, and carries data.
func (w *world) wantDirect() (c, s socket) {
	w.Helper()
	c, s = w.connect()
	if resent := c.info().Total_retrans; resent > 0 {
		w.Errorf("a new connection needed %d more SYNs", resent)
	}
	w.want("a new connection", exchange(c, s, 256*KiB), "ok")
	return c, s
}

// beginDrain sends SIGTERM and waits until the proxy says that it is no longer ready.
func (p *proxyProcess) beginDrain() {
	p.w.Helper()
	p.w.check(p.Signal(syscall.SIGTERM))
	p.w.eventually("/readyz fails", func() bool {
		_, err := p.Get(p.w.Context(), "/readyz")
		return err != nil
	})
}

// stalledUpload has the application write until the proxy holds bytes that the
// WAN does not deliver, and returns how many it wrote. Removing the WAN's hook ends that.
func (w *world) stalledUpload(p *proxyProcess) (app, peer socket, written int64) {
	w.Helper()
	app, peer = w.connectApp(smallBuffers...)
	if w.split != always {
		w.transfer(app, peer, MiB)
	}
	w.dropAll(func(_ lab.Direction, p lab.Packet) bool {
		_, to := p.Endpoints()
		return to == peer.local() && len(p.Payload()) > 0
	})
	written = int64(app.fill().Offset())
	if f := p.flow(); f.Undelivered == 0 {
		w.Fatalf("the proxy holds nothing: %+v", f)
	}
	return app, peer, written
}

// nearOnly leaves out the layouts with a second proxy.
func nearOnly() []layout {
	return slices.DeleteFunc(layouts(), func(l layout) bool { return l.bothEnds })
}

func TestStopLeavesNothingBehind(t *testing.T) {
	inLayouts(t, nearOnly(), func(t *testing.T, l layout) {
		w := newWorld(t, l, lab.Config{})
		before := w.footprint()
		p := w.startProxy()
		c, s := w.connect()
		w.check(errors.Join(c.Close(), s.Close()))
		w.check(p.Stop(w.within(patience / 2))) // well before the drain's timeout
		w.want("the host", w.footprint(), before)
		w.wantDirect()
	})
}

func TestDrainDeliversWhatWasAccepted(t *testing.T) {
	inLayouts(t, nearOnly(), func(t *testing.T, l layout) {
		w := newWorld(t, l, lab.Config{})
		p := w.startProxy("--drain-timeout", "2m")
		app, peer, written := w.stalledUpload(p)
		w.check(app.Close())
		p.beginDrain()
		lateClient, lateServer := w.wantDirect()
		if p.Exited() {
			t.Fatal("the proxy left with bytes undelivered")
		}

		w.WAN.SetHook(nil)
		n, end := peer.drain()
		w.want("the upload", fmt.Sprint(n, " ", end), fmt.Sprint(written, " EOF"))
		w.check(peer.Close())
		w.check(p.Wait(w.within(patience)))
		w.want("the connection made during the drain", chat(lateClient, lateServer), "ok")
	})
}

// The proxy takes no more than the peer has room for, so it owes a stalled peer nothing.
func TestStopDoesNotWaitForAStalledPeer(t *testing.T) {
	inLayouts(t, []layout{{}, {family: lab.IPv6, gateway: true, split: auto}}, func(t *testing.T, l layout) {
		w := newWorld(t, l, lab.Config{Path: modestPath})
		p := w.startProxy("--drain-timeout", "2m")
		app, peer := w.connectApp(smallBuffers...)
		w.warm(app, peer)
		written := app.fill().Offset()
		w.check(app.CloseWrite())
		p.awaitSplit(1)
		w.check(p.Stop(w.within(patience)))
		n, end := peer.drain()
		w.want("the upload", fmt.Sprint(n, " ", end), fmt.Sprint(written, " EOF"))
	})
}

// A Job's pod ends this way, against a server that keeps its end open.
func TestDrainSucceedsOnceAllIsDelivered(t *testing.T) {
	inLayouts(t, nearOnly(), func(t *testing.T, l layout) {
		w := newWorld(t, l, lab.Config{})
		p := w.startProxy("--drain-timeout", "2s")
		app, peer := w.connectApp()
		w.want("the transfer", exchange(app, peer, MiB), "ok")
		app.say("result")
		w.check(app.CloseWrite())
		w.check(p.Stop(w.within(patience)))
		w.want("the peer", peer.rest(), "result then EOF")
		sendAndClose(w, peer, app)
		w.want("a reply after the proxy has gone", w.seen[0], "2097152 EOF")
	})
}

func TestDrainTimeoutResetsAndSaysSo(t *testing.T) {
	inLayouts(t, nearOnly(), func(t *testing.T, l layout) {
		w := newWorld(t, l, lab.Config{})
		p := w.startProxy("--drain-timeout", "1s")
		app, peer, _ := w.stalledUpload(p)
		undelivered := p.flow().Undelivered
		idleApp, idlePeer := w.connectApp()
		w.check(app.CloseWrite())

		var exit *exec.ExitError
		if err := p.Stop(w.within(patience)); !errors.As(err, &exit) || exit.ExitCode() < 1 {
			t.Errorf("the proxy ended with: %v", err)
		}
		_, end := peer.drain()
		w.want("the peer of the cut stream", end, "ECONNRESET")
		w.want("its application", app.rest(), "ECONNRESET")
		w.want("the idle flow", chat(idleApp, idlePeer), "ok")
		if !regexp.MustCompile(fmt.Sprintf(`undelivered\D*%d\b`, undelivered)).MatchString(p.Output()) {
			t.Errorf("the log does not tell of %d undelivered bytes", undelivered)
		}
	})
}

func TestCrashSendsNewConnectionsDirect(t *testing.T) {
	// SIGABRT ends a Go program the way a panic does.
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGABRT} {
		t.Run(unix.SignalName(signal), func(t *testing.T) {
			all := append(nearOnly(), layout{family: lab.IPv6, clsBPF: true})
			inLayouts(t, all, func(t *testing.T, l layout) {
				w := newWorld(t, l, lab.Config{})
				p := w.startProxy()
				if filtered := strings.Contains(w.footprint(), lab.Uplink+" with 3 filters"); l.clsBPF && !filtered {
					t.Fatalf("cls_bpf is not in use: %s", w.footprint())
				}
				w.connect()
				p.wantOpened(1)
				w.check(p.Signal(signal))
				w.eventually("the proxy ends", p.Exited)
				w.wantDirect()
			})
		})
	}
}

func TestStuckProxyLetsNewConnectionsGoDirect(t *testing.T) {
	inLayouts(t, nearOnly(), func(t *testing.T, l layout) {
		w := newWorld(t, l, lab.Config{})
		p := w.startProxy()
		oldClient, oldServer := w.connect()
		w.check(p.Signal(syscall.SIGSTOP))
		time.Sleep(settle)
		c, s := w.connect()
		w.want("a new connection", exchange(c, s, 256*KiB), "ok")
		w.check(p.Signal(syscall.SIGCONT))
		w.want("the proxy's flow", exchange(oldClient, oldServer, 256*KiB), "ok")
		w.want("the new connection, once the proxy has read its SYN", exchange(c, s, 256*KiB), "ok")
		p.wantJoins("handshake", 1)
	})
}

func TestCrashCostsOnlyTheFlowsThatLostBytes(t *testing.T) {
	inLayouts(t, slices.Concat(nearOnly(), borrowing(auto, nearOnly()[:2]...)), func(t *testing.T, l layout) {
		w := newWorld(t, l, lab.Config{})
		p := w.startProxy()
		cutApp, cutPeer, _ := w.stalledUpload(p)
		w.check(cutApp.Close())
		unusedApp, unusedPeer := w.connectApp()
		app, peer := w.connectApp()
		p.wantToCarry("the transfer", app, peer)
		p.awaitNothingOwedTo(peer)

		p.Kill()
		w.want("an idle flow, with no proxy", exchange(app, peer, 256*KiB), "ok")
		directClient, directServer := w.wantDirect()
		p = w.startProxy()
		w.eventually("the proxy resets the cut stream", func() bool { return cutPeer.info().State == unix.BPF_TCP_CLOSE })
		_, end := cutPeer.drain()
		w.want("the peer of the cut stream", end, "ECONNRESET")
		w.want("a flow that was never used", chat(unusedApp, unusedPeer), "ok")
		w.want("the connection made in between", chat(directClient, directServer), "ok")
		p.wantToCarry("the idle flow, after a start", app, peer)
	})
}

// awaitNothingOwedTo waits until the flow with this far end is idle.
func (p *proxyProcess) awaitNothingOwedTo(peer socket) {
	p.w.Helper()
	p.w.eventually("the flow is idle", func() bool {
		return slices.ContainsFunc(p.flows(), func(f proxy.Flow) bool { return f.Remote == peer.local() && f.Undelivered == 0 })
	})
	time.Sleep(300 * ms) // for the application's delayed ACK
}

// The released record does not say which flows lost bytes, so all of them are reset.
func TestRecordOfVersion1ResetsItsFlows(t *testing.T) {
	t.Parallel()
	w := newWorld(t, layout{}, lab.Config{})
	app, peer := w.connectApp()
	file := make([]byte, 128)
	copy(file, "longhaul flows\n\x00\x00\x00\x00\x01")
	record := file[64:]
	for i, end := range []netip.AddrPort{app.local(), app.remote()} {
		addr := end.Addr().As16()
		copy(record[16*i:], addr[:])
		encoding.BigEndian.PutUint16(record[32+2*i:], end.Port())
	}
	copy(record[36:], lab.Uplink)
	encoding.BigEndian.PutUint32(record[60:], crc32.ChecksumIEEE(record[:60]))
	w.check(os.WriteFile(w.Near.Edge.StateDir()+"/flows", file, 0o600))
	w.startProxy()
	w.want("its ends", app.rest()+" "+peer.rest(), "ECONNRESET ECONNRESET")
}

func TestRestartSurvivesADamagedRecord(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]func([]byte) []byte{
		"cut short": func(b []byte) []byte { return b[:len(b)/2+1] },
		"emptied":   func([]byte) []byte { return nil },
		"foreign":   func([]byte) []byte { return []byte("not a record") },
		"scrambled": func(b []byte) []byte { slices.Reverse(b[len(b)/2:]); return b },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, layout{}, lab.Config{})
			p := w.startProxy()
			w.connect()
			p.Kill()
			dir, damaged := w.Near.Edge.StateDir(), 0
			w.check(fs.WalkDir(os.DirFS(dir), ".", func(path string, _ fs.DirEntry, err error) error {
				if b, _ := os.ReadFile(dir + "/" + path); len(b) > 0 {
					damaged++
					return os.WriteFile(dir+"/"+path, damage(b), 0o600)
				}
				return err
			}))
			if damaged == 0 {
				t.Fatal("the proxy left no record")
			}
			p = w.startProxy()
			c, s := w.connect()
			w.want("a new connection", chat(c, s), "ok")
			p.wantJoins("handshake", 1)
		})
	}
}

func TestSecondInstanceIsRefused(t *testing.T) {
	inLayouts(t, []layout{{}, {clsBPF: true}}, func(t *testing.T, l layout) {
		w := newWorld(t, l, lab.Config{})
		p := w.startProxy()
		c, s := w.connect()
		before := w.footprint()
		for _, stateDir := range []string{lab.ProxyStateDir, t.TempDir()} {
			_, err := w.Near.Edge.StartProxy(w.Context(), binary(t), append(w.Far.RemoteFlags(), "--state-dir", stateDir)...)
			if err == nil || !regexp.MustCompile(`already|another`).MatchString(err.Error()) {
				t.Fatalf("a second instance with state in %s: %v", stateDir, err)
			}
		}
		w.want("the host", w.footprint(), before)
		w.want("the first instance's flow", exchange(c, s, MiB), "ok")
		w.connect()
		p.wantOpened(2)
	})
}

func TestFailedStartNamesTheCauseAndLeavesNothing(t *testing.T) {
	t.Parallel()
	both := []uintptr{unix.CAP_NET_ADMIN, unix.CAP_BPF}
	for cause, c := range map[string]struct {
		capabilities   []uintptr
		wrapper, flags []string
	}{
		"CAP_BPF":       {capabilities: both[:1]},
		"CAP_NET_ADMIN": {capabilities: both[1:]},
		"/dev/net/tun": {
			capabilities: append([]uintptr{unix.CAP_SYS_ADMIN}, both...),
			wrapper:      []string{"unshare", "--mount", "sh", "-c", `mount -t tmpfs none /dev/net && exec "$@"`, "sh"},
		},
		"CONFIG_BPF_SYSCALL": {capabilities: both, wrapper: withoutBPF(unix.ENOSYS)},
		"seccomp":            {capabilities: both, wrapper: withoutBPF(unix.EPERM)},
		"user namespace":     {capabilities: append([]uintptr{unix.CAP_SETFCAP}, both...), wrapper: []string{"unshare", "--user", "--map-root-user"}},
		"eth7":               {capabilities: both, flags: []string{"--attach", "cls_bpf", "--interface", lab.Uplink, "--interface", "eth7"}},
		"198.18.77.1:947":    {capabilities: both, flags: []string{"--attach", "cls_bpf", "--admin", "198.18.77.1:9470"}},
	} {
		t.Run(strings.ReplaceAll(cause, "/", "_"), func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, layout{}, lab.Config{})
			before := w.footprint()
			args := slices.Concat(c.wrapper, []string{binary(t), "run", "--state-dir", t.TempDir()}, w.Far.RemoteFlags(), c.flags)
			p, err := w.Near.Edge.StartConfined(exec.Command(args[0], args[1:]...), c.capabilities...)
			w.check(err)
			var exit *exec.ExitError
			if err := p.Wait(w.within(patience)); !errors.As(err, &exit) || !strings.Contains(p.Output(), cause) {
				t.Errorf("ended with %v, and printed:\n%s", err, p.Output())
			}
			w.want("the host", w.footprint(), before)
			w.wantDirect()
		})
	}
}
