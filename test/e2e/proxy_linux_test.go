package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
	"github.com/longhaul-proxy/longhaul/proxy"
)

// proxyProcess is a running longhaul.
type proxyProcess struct {
	*lab.Proxy
	w *world
}

// startProxy starts the layout's proxies and returns the near one. Unless the
// flags give a policy, it takes all traffic with the far site.
func (w *world) startProxy(flags ...string) *proxyProcess {
	w.Helper()
	if w.bothEnds {
		w.startProxyOn(w.Far.Edge, w.Near.RemoteFlags()...)
	}
	if !slices.Contains(flags, "--config") && !slices.Contains(flags, "--remote") {
		flags = append(w.Far.RemoteFlags(), flags...)
	}
	return w.startProxyOn(w.Near.Edge, flags...)
}

func (w *world) startProxyOn(h *lab.Host, flags ...string) *proxyProcess {
	w.Helper()
	if w.clsBPF {
		flags = append(flags, "--attach", "cls_bpf")
	}
	if !slices.Contains(flags, "--loops") {
		flags = append(flags, "--loops", "3") // whatever the machine has
	}
	program := binary(w.T)
	switch w.split {
	case always:
		flags = append(flags, "--split", "always")
	case churning:
		program = churningBinary(w.T)
	}
	started, err := h.StartProxy(w.Context(), program, flags...)
	w.check(err)
	w.Cleanup(func() {
		log := started.Output()
		for _, sign := range []string{"panic: ", "fatal error: ", "DATA RACE"} {
			if strings.Contains(log, sign) {
				w.Errorf("the proxy printed %q", sign)
			}
		}
		if w.Failed() {
			ctx, cancel := context.WithTimeout(context.Background(), time.Second)
			defer cancel()
			flows, _ := started.Get(ctx, "/flows")
			w.Logf("the proxy on %s holds %.2000s\nand printed:\n%.8000s", h.Name, flows, log)
		}
	})
	p := &proxyProcess{started, w}
	w.proxies = append(w.proxies, p)
	return p
}

// policy writes a file with one route to the far site, and returns its path.
// Each setting is a line such as "ecn: true".
func (w *world) policy(settings ...string) string {
	w.Helper()
	path := filepath.Join(w.TempDir(), "policy.yaml")
	w.check(w.Far.WritePolicy(path, settings...))
	return path
}

// flows returns those whose packets cross the proxy.
func (p *proxyProcess) flows() []proxy.Flow {
	p.w.Helper()
	return slices.DeleteFunc(p.connections(), func(f proxy.Flow) bool { return f.Stage == proxy.StageWatched })
}

// connections returns all that are on a route.
func (p *proxyProcess) connections() (flows []proxy.Flow) {
	p.w.Helper()
	body, err := p.Get(p.w.within(patience), "/flows")
	p.w.check(err)
	p.w.check(json.Unmarshal(body, &flows))
	return flows
}

// flow returns the only flow.
func (p *proxyProcess) flow() proxy.Flow {
	p.w.Helper()
	flows := p.flows()
	if len(flows) != 1 {
		p.w.Fatalf("the proxy holds %d flows, not one", len(flows))
	}
	return flows[0]
}

func (p *proxyProcess) metric(name string) int {
	p.w.Helper()
	value, err := p.Metric(p.w.within(patience), name)
	p.w.check(err)
	return int(value)
}

// opened counts the connections that the proxy has taken.
func (p *proxyProcess) opened() int { return p.metric("longhaul_flows_opened_total") }

// byReason returns one series of a counter.
func (p *proxyProcess) byReason(name, reason string) int {
	p.w.Helper()
	return p.metric(fmt.Sprintf("longhaul_%s_total{reason=%q}", name, reason))
}

func (p *proxyProcess) wantJoins(reason string, n int) {
	p.w.Helper()
	if got := p.byReason("joins", reason); got != n {
		p.w.Errorf("the proxy took %d connections for the reason %q, want %d", got, reason, n)
	}
}

func (p *proxyProcess) declined() int { return p.metric("longhaul_flows_declined_total") }

// wantToSay fails unless the log and `longhaul status` both have these words.
func (p *proxyProcess) wantToSay(words string) {
	p.w.Helper()
	p.w.eventually(fmt.Sprintf("the log says %q", words), func() bool { return strings.Contains(p.Output(), words) })
	status, err := p.w.Near.Edge.Run(p.w.Context(), binary(p.w.T), "status", "--admin", p.Admin)
	p.w.check(err)
	p.w.wantWords("status", status, words)
}

// wantWords fails unless text has the words, wherever its lines break.
func (w *world) wantWords(what, text, words string) {
	w.Helper()
	if !strings.Contains(strings.Join(strings.Fields(text), " "), words) {
		w.Errorf("%s does not say %q:\n%s", what, words, text)
	}
}

// runConfined runs a command to its end on the proxy's host, with the proxy's two capabilities.
func (w *world) runConfined(command ...string) (output string, err error) {
	w.Helper()
	p, err := w.Near.Edge.StartConfined(exec.Command(command[0], command[1:]...), unix.CAP_NET_ADMIN, unix.CAP_BPF)
	w.check(err)
	err = p.Wait(w.within(patience))
	return p.Output(), err
}

// doctor returns the report of `longhaul doctor`, which must find that the proxy can start.
func (w *world) doctor(flags ...string) string {
	w.Helper()
	report, err := w.runConfined(append([]string{binary(w.T), "doctor"}, flags...)...)
	if err != nil {
		w.Fatalf("doctor: %v\n%s", err, report)
	}
	return report
}

func (p *proxyProcess) wantOpened(n int) {
	p.w.Helper()
	if got := p.opened(); got != n {
		p.w.Errorf("the proxy took %d connections, want %d", got, n)
	}
}

// wantCarried fails unless at least so many bytes crossed the proxy each way.
func (p *proxyProcess) wantCarried(sent, received cc.Bytes) {
	p.w.Helper()
	p.w.eventually(fmt.Sprintf("the proxy counts %d bytes sent and %d received", sent, received), func() bool {
		return p.metric("longhaul_sent_bytes_total") >= int(sent) && p.metric("longhaul_received_bytes_total") >= int(received)
	})
}

// wantToCarry exchanges data until the proxy has carried a MiB of it each way. Under
// auto one exchange may not do: a warm connection can finish it before the split.
func (p *proxyProcess) wantToCarry(what string, a, b socket) {
	p.w.Helper()
	counts := func() (sent, received int) {
		return p.metric("longhaul_sent_bytes_total"), p.metric("longhaul_received_bytes_total")
	}
	sentBefore, receivedBefore := counts()
	p.w.eventuallyWithin(2*patience, "the proxy carries "+what, func() bool {
		if result := exchange(a, b, 2*MiB); result != "ok" {
			p.w.Fatalf("%s: %s", what, result)
		}
		sent, received := counts()
		return min(sent-sentBefore, received-receivedBefore) >= int(MiB)
	})
}

func (p *proxyProcess) awaitNoFlows() {
	p.w.Helper()
	p.w.eventually("the proxy forgets its flows", func() bool { return len(p.flows()) == 0 })
}

func (p *proxyProcess) usage() lab.Usage {
	p.w.Helper()
	u, err := p.Usage()
	p.w.check(err)
	return u
}
