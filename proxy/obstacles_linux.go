package proxy

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/internal/host/capture"
	"github.com/longhaul-proxy/longhaul/stack"
)

const (
	// prefixesChecked is how many of the policy's are checked against the host's routing.
	prefixesChecked = 32
	// New obstacles are looked for every obstacleCheck, but in the routing table
	// and the IPsec policies, which can be large, only every routingCheck.
	obstacleCheck, routingCheck = time.Second, time.Minute
	// warningInterval spaces the warnings of an obstacle that connections keep meeting.
	warningInterval = 10 * time.Minute
)

// declines puts the counted reasons into words. A bypass and a drain are no
// obstacles, and an interface's has words of its own.
var declines = []struct{ reason, cause, remedy string }{
	{"ipsec", "they are under an IPsec policy", capture.IPsecRemedy},
	{
		"asymmetric", "only one direction of their handshake was seen (asymmetric)",
		"Give --interface every interface that the traffic crosses. `longhaul doctor` says if another tc program may be hiding or translating it. A connect that was under way at the start counts too.",
	},
	{
		"unanswered", "their handshake got no answer through the proxy in two tries",
		"If the peer was reachable, something on this host drops or returns the packets that the proxy sends: look at its tc filters and netdev rules.",
	},
	{
		string(stack.LeftDoubt), "their packets stopped getting through when the proxy joined them, or had options that a split would break",
		"They are tried again later. If the path was up, something on this host drops or returns the packets that the proxy sends: look at its tc filters and netdev rules.",
	},
	{
		"unsplittable", "their handshake has an option that a split would break, or lacks SACK or window scaling",
		"Turn off MPTCP, TCP Fast Open, TCP-MD5 or TCP-AO for the connections that should be faster.",
	},
	{"flow_limit", "the proxy held as many flows as it may", "Raise --max-flows."},
	{"memory_limit", "the proxy was short of memory, or held too many handshakes", "Raise --memory-limit."},
	{"capture", "the proxy was too slow to read their SYN, or a map in the kernel was full", "Give it more CPU, or raise --memory-limit, which sizes the maps."},
}

// Obstacles returns what sends connections direct now, and what has done since the start.
func (p *Proxy) Obstacles() []Obstacle {
	return slices.Concat(p.hostObstacles(), p.routingObstacles(), p.countedObstacles())
}

func (p *Proxy) hostObstacles() (obstacles []Obstacle) {
	if shortfall := p.capture.Capacity().Shortfall(); shortfall != "" {
		obstacles = append(obstacles, Obstacle{Cause: shortfall, Remedy: capture.LockedMemoryRemedy})
	}
	for _, i := range p.capture.Interfaces() {
		if i.Obstacle != nil {
			obstacles = append(obstacles, Obstacle{Interface: i.Name, Cause: i.Obstacle.Cause, Remedy: i.Obstacle.Remedy})
		} else if i.Fault != nil {
			obstacles = append(obstacles, Obstacle{Interface: i.Name, Cause: i.Fault.Error(), Remedy: "longhaul tries to attach again every second."})
		}
	}
	return obstacles
}

// routingObstacles finds the likeliest reasons for a proxy to do nothing.
func (p *Proxy) routingObstacles() (obstacles []Obstacle) {
	prefixes := p.sample.Load()
	if prefixes == nil {
		return nil
	}
	for _, prefix := range *prefixes {
		if name, bypasses := p.capture.Bypasses(prefix.Addr()); bypasses && prefix.Bits() > 0 {
			obstacles = append(obstacles, Obstacle{
				Interface: name, Cause: fmt.Sprintf("%s is routed through an interface that is not captured", prefix), Remedy: "Add it with --interface.",
			})
		}
	}
	if o := capture.IPsecObstacle(*prefixes); o != nil {
		obstacles = append(obstacles, Obstacle{Cause: o.Cause, Remedy: o.Remedy})
	}
	return obstacles
}

func (p *Proxy) countedObstacles() (obstacles []Obstacle) {
	counts := p.declined()
	counts[string(stack.LeftDoubt)] = p.leaves()[string(stack.LeftDoubt)]
	for _, d := range declines {
		if n := counts[d.reason]; n > 0 {
			obstacles = append(obstacles, Obstacle{Connections: n, Cause: d.cause, Remedy: d.remedy})
		}
	}
	return obstacles
}

// watchObstacles logs obstacles as they appear, until ctx ends.
func (p *Proxy) watchObstacles(ctx context.Context) {
	often, seldom := time.NewTicker(obstacleCheck), time.NewTicker(routingCheck)
	defer often.Stop()
	defer seldom.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-often.C:
			p.warnOf(append(p.hostObstacles(), p.countedObstacles()...))
		case <-seldom.C:
			p.warnOf(p.routingObstacles())
		}
	}
}

// warnings remembers what was logged of each obstacle.
type warnings struct {
	mu   sync.Mutex
	last map[[2]string]warning // by interface and cause
}

type warning struct {
	connections int64
	at          time.Time
}

// due reports whether an obstacle is new, or has been met again since a warning long ago.
func (w *warnings) due(o Obstacle) bool {
	const mostRemembered = 1024
	w.mu.Lock()
	defer w.mu.Unlock()
	key := [2]string{o.Interface, o.Cause}
	if last, known := w.last[key]; known && (o.Connections == last.connections || time.Since(last.at) < warningInterval) {
		return false
	}
	if w.last == nil || len(w.last) >= mostRemembered {
		w.last = map[[2]string]warning{}
	}
	w.last[key] = warning{o.Connections, time.Now()}
	return true
}

func (p *Proxy) warnOf(obstacles []Obstacle) {
	for _, o := range obstacles {
		if !p.warnings.due(o) {
			continue
		}
		fields := []zap.Field{zap.String("cause", o.Cause), zap.String("remedy", o.Remedy)}
		if o.Interface != "" {
			fields = append(fields, zap.String("interface", o.Interface))
		}
		if o.Connections > 0 {
			fields = append(fields, zap.Int64("connections", o.Connections))
		}
		p.log.Warn("some connections go direct", fields...)
	}
}
