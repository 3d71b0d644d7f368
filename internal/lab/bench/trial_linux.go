package bench

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
	"github.com/longhaul-proxy/longhaul/proxy"
)

const (
	// trialGrace is how long a trial may overrun before it counts as stuck.
	trialGrace = time.Minute
	// settleTime lets a proxy finish starting before its idle memory is read.
	settleTime = 200 * time.Millisecond
)

// rig is the lab of one trial. Each has its own, so that all senders start with
// empty queues and meet the same run of random losses.
type rig struct {
	Step
	lab       *lab.Lab
	near, far *lab.Host
	// proxy is nil in the kernel's columns, and farProxy unless the case has both.
	proxy, farProxy *lab.Proxy
	metrics         Metrics
}

func measure(ctx context.Context, binary string, step Step) (Metrics, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, step.Duration+trialGrace, errors.New("the trial is stuck"))
	defer cancel()
	l, err := lab.New(lab.Config{Path: step.Case.path(), Seed: uint64(step.Seed)})
	if err != nil {
		return nil, err
	}
	defer l.Close()
	r := &rig{Step: step, lab: l, near: l.Near.Host(), far: l.Far.Host(), metrics: Metrics{}}
	if err := errors.Join(r.tune(r.near, step.Sender), r.tune(r.far, tunedBBR)); err != nil {
		return nil, err
	}
	if step.Case.Unmerged {
		l.WAN.SetHook(func(lab.Direction, lab.Packet) bool { return true })
	}
	if !step.Sender.proxied() {
		return r.metrics, r.work(ctx)
	}
	if err := r.startProxy(ctx, binary); err != nil {
		return nil, err
	}
	if err = r.work(ctx); err == nil {
		err = r.inspectProxy(ctx)
	}
	if err != nil {
		const logLines = 20
		log := strings.SplitAfter(r.proxy.Output(), "\n")
		return nil, fmt.Errorf("%w\nthe proxy's log ends:\n%s", err, strings.Join(log[max(len(log)-logLines, 0):], ""))
	}
	return r.metrics, nil
}

func (r *rig) tune(h *lab.Host, as Sender) error {
	send, slowStartAfterIdle := stockSendBuffer, 1
	if as.tuned() {
		send, slowStartAfterIdle = r.Case.tunedBuffer(), 0
	}
	return h.Sysctl(
		fmt.Sprint("net.ipv4.tcp_rmem=4096 131072 ", r.Case.tunedBuffer()),
		fmt.Sprint("net.ipv4.tcp_wmem=4096 16384 ", send),
		fmt.Sprint("net.ipv4.tcp_slow_start_after_idle=", slowStartAfterIdle),
	)
}

func (r *rig) work(ctx context.Context) error {
	switch r.Case.Workload {
	case Objects:
		return r.putObjects(ctx)
	case Latency:
		return r.timeRequests(ctx)
	case Connections:
		return r.countConnections(ctx)
	default:
		return r.moveBulk(ctx)
	}
}

func (r *rig) startProxy(ctx context.Context, binary string) (err error) {
	if r.proxy, err = r.startProxyOn(ctx, r.near, r.lab.Far, binary); err != nil {
		return err
	}
	if r.Case.BothEnds {
		if r.farProxy, err = r.startProxyOn(ctx, r.far, r.lab.Near, binary); err != nil {
			return err
		}
	}
	time.Sleep(settleTime)
	usage, err := r.proxy.Usage()
	r.metrics[idleMemory] = mebibytes(usage.Resident)
	return err
}

// startProxyOn gives it one route, to the other site's IPv4 addresses.
func (r *rig) startProxyOn(ctx context.Context, h *lab.Host, other *lab.Site, binary string) (*lab.Proxy, error) {
	const name = "/policy.yaml"
	algorithm, keys := r.Sender.route()
	route := fmt.Sprintf("remote: %v, algorithm: %s, %s", other.Prefixes[lab.IPv4], algorithm, keys)
	if err := os.WriteFile(h.StateDir()+name, fmt.Appendf(nil, "version: 1\nroutes: [{%s}]\n", route), 0o600); err != nil {
		return nil, err
	}
	return h.StartProxy(ctx, binary, "--config", lab.ProxyStateDir+name, "--memory-limit", fmt.Sprint(r.Case.memoryLimit()))
}

// inspectProxy takes the peak of its memory, and keeps transfers that went
// direct from passing as its own.
func (r *rig) inspectProxy(ctx context.Context) error {
	usage, err := r.proxy.Usage()
	if err != nil {
		return err
	}
	r.metrics[busyMemory] = mebibytes(usage.PeakResident)
	page, err := r.proxy.Get(ctx, "/metrics")
	if err != nil {
		return err
	}
	if declined := regexp.MustCompile(`(?m)^longhaul_flows_declined_total.* [1-9].*$`).Find(page); declined != nil {
		return fmt.Errorf("the proxy sent connections direct: %s", declined)
	}
	large := r.Case.bulk() || r.Case.Workload == Objects
	algorithm, _ := r.Sender.route()
	switch carried := regexp.MustCompile(`(?m)^longhaul_flows_opened_total\{.*algorithm="` + algorithm + `".* [1-9]`).Match(page); {
	case large && !carried:
		return fmt.Errorf("the proxy carried no connection with %s", r.Sender)
	case !large && carried:
		return errors.New("the proxy took small connections out of the kernel")
	}
	return nil
}

// proxyRetransmissions sums over the open flows.
func (r *rig) proxyRetransmissions(ctx context.Context) (total int64, err error) {
	page, err := r.proxy.Get(ctx, "/flows")
	if err != nil {
		return 0, err
	}
	var flows []proxy.Flow
	if err := json.Unmarshal(page, &flows); err != nil {
		return 0, fmt.Errorf("read the proxy's flows: %w", err)
	}
	if len(flows) != r.Case.Flows {
		return 0, fmt.Errorf("the proxy carries %d flows, not %d", len(flows), r.Case.Flows)
	}
	for _, f := range flows {
		if f.Stage != proxy.StageSplit {
			return 0, fmt.Errorf("a flow is not split, because %s", f.Reason)
		}
		total += f.Retransmissions
	}
	return total, nil
}

func mebibytes(n cc.Bytes) float64 { return float64(n) / float64(mebibyte) }

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }
