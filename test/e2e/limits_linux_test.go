package e2e

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
)

var quickPath = lab.NewPath(0, ms, 0, 0)

func (p *proxyProcess) wantPeakUnder(limit cc.Bytes) {
	p.w.Helper()
	peak := p.usage().PeakResident
	p.w.Logf("the proxy peaked at %d MiB", peak/MiB)
	if peak > limit {
		p.w.Errorf("that is over %d MiB", limit/MiB)
	}
}

func TestPastTheFlowLimitConnectionsGoDirect(t *testing.T) {
	inLayouts(t, nearOnly(), func(t *testing.T, l layout) {
		w := newWorld(t, l, lab.Config{})
		p := w.startProxy("--max-flows", "2")
		first, _ := w.connect()
		w.connect()
		c, s := w.connect()
		w.want("a third connection", chat(c, s), "ok")
		if p.wantOpened(2); p.declined() != 1 || c.info().Total_retrans > 0 {
			t.Errorf("%d connections counted as declined", p.declined())
		}
		first.abort()
		w.eventually("there is room again", func() bool { return len(p.flows()) == 1 })
		w.connect()
		p.wantOpened(3)
		w.want("the declined connection", chat(c, s), "ok")
	})
}

func TestWritersAgainstAReaderThatNeverReads(t *testing.T) {
	for name, appWrites := range map[string]bool{"application writes": true, "peer writes": false} {
		t.Run(name, func(t *testing.T) {
			const writers = 300
			w := newWorld(t, layout{}, lab.Config{Path: quickPath})
			// The kernel's own buffers would only slow the test.
			w.sysctlBoth("net.ipv4.tcp_wmem=4096 16384 262144")
			p := w.startProxy("--memory-limit", "256MiB")
			for range writers {
				app, peer := w.connectApp()
				if appWrites {
					app.flood()
				} else {
					peer.flood()
				}
			}
			w.eventually("the writers are all stuck", func() bool {
				moved := func() cc.Bytes { return w.WAN.Counters(lab.Out).Bytes + w.WAN.Counters(lab.Back).Bytes }
				before := moved()
				time.Sleep(time.Second)
				return moved()-before < 256*KiB
			})
			c, s := w.connect()
			w.want("a new flow", exchange(c, s, 4*MiB), "ok")
			if opened, declined := p.opened(), p.declined(); opened+declined != writers+1 || opened < writers/2 {
				t.Errorf("%d flows taken and %d declined", opened, declined)
			}
			p.wantPeakUnder(256 * MiB)
		})
	}
}

// The path holds 125 MB each way, and the flows would like to fill it.
func TestMemoryLimitBindsOnALongPath(t *testing.T) {
	w := newWorld(t, layout{}, lab.Config{Path: lab.NewPath(5000*lab.Mbit, 200*ms, 0, 0)})
	p := w.startProxy("--memory-limit", "96MiB")
	var all []bulk
	for range 8 {
		app, peer := w.connectApp()
		all = append(all, w.startBulk(app, peer))
		app, peer = w.connectApp()
		all = append(all, w.startBulk(peer, app))
	}
	w.eventuallyWithin(2*patience, "a starved flow leaves", func() bool { return p.byReason("leaves", "memory") > 0 })
	for _, b := range all {
		w.eventuallyWithin(2*patience, "every flow makes progress", func() bool { return b.Received() > 16*MiB })
	}
	for _, b := range all {
		b.stop()
	}
	p.wantPeakUnder(96 * MiB)
	w.eventually("the buffers are given back", func() bool { return p.metric("longhaul_buffer_used_bytes") == 0 })
}

// repeatedly has a few clients make n connections in all, and hands each to use.
func (w *world) repeatedly(n int, use func(i int, c, s *net.TCPConn) error) {
	w.Helper()
	const clients = 8
	failures := make([]error, clients)
	var running sync.WaitGroup
	for client := range clients {
		l := w.listen()
		once := func(i int) error {
			deadline := time.Now().Add(patience)
			ctx, cancel := context.WithDeadline(w.Context(), deadline)
			defer cancel()
			c, err := w.client.Dial(ctx, l.AddrPort())
			if err = errors.Join(err, l.SetDeadline(deadline)); err != nil {
				return err
			}
			s, err := l.AcceptTCP()
			if err != nil {
				return err
			}
			return errors.Join(c.SetDeadline(deadline), s.SetDeadline(deadline), use(i, c, s))
		}
		running.Go(func() {
			for i := client; i < n && failures[client] == nil; i += clients {
				failures[client] = once(i)
			}
		})
	}
	running.Wait()
	w.check(errors.Join(failures...))
}

// request sends a few bytes and their reply.
func request(c, s *net.TCPConn) error {
	const size = 100
	for _, ends := range [][2]*net.TCPConn{{c, s}, {s, c}} {
		if err := lab.NewStream(0).Send(ends[0], size); err != nil {
			return err
		}
		if _, err := io.CopyN(lab.NewStream(0), ends[1], size); err != nil {
			return err
		}
	}
	return nil
}

func TestTenThousandIdleFlows(t *testing.T) {
	const flows = 10_000
	w := newWorld(t, layout{}, lab.Config{Path: quickPath})
	p := w.startProxy("--memory-limit", "256MiB")
	w.repeatedly(flows, func(_ int, c, s *net.TCPConn) error {
		w.Cleanup(func() { lab.Abort(c) })
		if err := request(c, s); err != nil {
			return err
		}
		// Once its reply is acknowledged the server can go, in silence, which
		// spares this process 10,000 descriptors. To the proxy the flow is merely idle.
		time.AfterFunc(3*time.Second, func() { _ = forget(s) })
		return nil
	})
	if active := p.metric("longhaul_flows_active"); active != flows {
		t.Errorf("the proxy holds %d flows, and declined %d", active, p.declined())
	}
	p.wantPeakUnder(256 * MiB)
}

// holdings is what a proxy must give back when its connections end.
type holdings struct {
	goroutines, mapEntries int
	heap                   cc.Bytes
}

func (p *proxyProcess) holdings() holdings {
	p.w.Helper()
	for range 2 { // pools empty on the second collection
		_, err := p.Get(p.w.within(patience), "/debug/pprof/heap?gc=1")
		p.w.check(err)
	}
	h := holdings{p.metric("go_goroutines"), p.mapEntries(), cc.Bytes(p.metric("go_memstats_heap_alloc_bytes"))}
	if h.goroutines == 0 || h.heap == 0 {
		p.w.Fatalf("metrics are missing: %+v", h)
	}
	return h
}

// mapEntries counts the keys in the BPF hash maps that the process holds.
func (p *proxyProcess) mapEntries() (n int) {
	p.w.Helper()
	files, err := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", p.PID()))
	p.w.check(err)
	for _, file := range files {
		info, _ := os.ReadFile(file) // a descriptor may close meanwhile
		found := regexp.MustCompile(`map_id:\s*(\d+)`).FindSubmatch(info)
		if found == nil {
			continue
		}
		id, err := strconv.Atoi(string(found[1]))
		p.w.check(err)
		m, err := ebpf.NewMapFromID(ebpf.MapID(id))
		p.w.check(err)
		if m.Type() == ebpf.Hash || m.Type() == ebpf.LRUHash {
			var key, value []byte
			for entries := m.Iterate(); entries.Next(&key, &value); {
				n++
			}
		}
		p.w.check(m.Close())
	}
	return n
}

// awaitHoldings waits, for longer than TIME-WAIT lasts, until the proxy is back where it was.
func (p *proxyProcess) awaitHoldings(before holdings) {
	p.w.Helper()
	var now holdings
	defer func() { p.w.Logf("before %+v, after %+v", before, now) }()
	p.w.eventuallyWithin(5*patience, "the proxy gives back what it took", func() bool {
		time.Sleep(2 * time.Second)
		now = p.holdings()
		return now.goroutines <= before.goroutines+2 && now.mapEntries <= before.mapEntries && now.heap <= before.heap+4*MiB
	})
}

func TestShortConnectionsLeaveNothing(t *testing.T) {
	inLayouts(t, []layout{{}, {family: lab.IPv6, inbound: true}}, func(t *testing.T, l layout) {
		connections := 3000
		if *fullSize {
			connections = 100_000
		}
		w := newWorld(t, l, lab.Config{Path: quickPath})
		p := w.startProxy()
		const warmUp = 50 // each loop starts its netstacks at its first flow
		w.repeatedly(warmUp, func(_ int, c, s *net.TCPConn) error { return errors.Join(request(c, s), c.Close(), s.Close()) })
		p.awaitNoFlows()
		before := p.holdings()
		c, _ := w.connect()
		if p.mapEntries() <= before.mapEntries {
			t.Fatal("an open flow has no map entry")
		}
		c.abort()
		w.repeatedly(connections, func(i int, c, s *net.TCPConn) error {
			err := request(c, s)
			switch i % 3 {
			case 0:
				c, s = s, c
			case 1:
				err = errors.Join(err, c.SetLinger(0))
			}
			err = errors.Join(err, c.Close())
			if _, end := s.Read(make([]byte, 1)); outcome(end) != [...]string{"EOF", "ECONNRESET", "EOF"}[i%3] {
				err = errors.Join(err, fmt.Errorf("connection %d ended with: %w", i, end))
			}
			return errors.Join(err, s.Close())
		})
		p.wantOpened(warmUp + connections + 1)
		p.awaitHoldings(before)
	})
}

func TestAbandonedConnectsLeaveNothing(t *testing.T) {
	t.Parallel()
	w := newWorld(t, layout{}, lab.Config{})
	p := w.startProxy()
	before := p.holdings()
	sent := w.dropAll(going(lab.Out, syn))
	ctx, giveUp := context.WithCancel(t.Context())
	var dials sync.WaitGroup
	for range 50 {
		dials.Go(func() { _, _ = w.client.Dial(ctx, w.closedPort()) })
	}
	w.eventually("the proxy is dialling", func() bool { return sent.Load() >= 50 && len(p.flows()) == 50 })
	giveUp()
	dials.Wait()
	p.awaitHoldings(before)
	p.awaitNoFlows()
}

func TestHalfOpenConnectionsCostBoundedMemory(t *testing.T) {
	const syns = 50_000
	w := newWorld(t, layout{inbound: true}, lab.Config{Path: quickPath})
	p := w.startProxy("--memory-limit", "96MiB")
	l := w.listen()
	original := w.sample(going(lab.Back, syn), func() { w.dial(l.AddrPort()) })
	w.accept(l)

	// The far host ignores the answers, so that no handshake ends.
	w.nft(w.peer, "filter hook input", "tcp dport 10000-60000 drop")
	for i := range syns {
		if port := uint16(10000 + i); port != original.TCP().SourcePort() {
			w.WAN.Inject(lab.Back, altered(original, func(t header.TCP) { t.SetSourcePort(port) }))
		}
		if i%100 == 0 {
			time.Sleep(5 * ms)
		}
	}
	_, err := w.tryAccept(l, time.Second)
	w.want("accept", outcome(err), "blocks")
	c := w.dial(l.AddrPort(), bindTo(netip.AddrPortFrom(w.peer.Addr[w.family], 5000)))
	w.want("a real connection", exchange(c, w.accept(l), 256*KiB), "ok")
	p.wantPeakUnder(96 * MiB)
}
