package e2e

import (
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/longhaul-proxy/longhaul/internal/lab"
)

// scenario is something that two applications do. They must see the same with
// the proxy as without it.
type scenario struct {
	name string
	// run reports what the applications observe through world.see.
	run func(*world)
	// want is that report, joined by "; ". The direct run keeps it honest.
	want string

	lab     lab.Config
	only    func(layout) bool
	capture capture
	// borrowed, if set, is capture for a proxy that does not split always.
	borrowed *capture
	flags    []string
	// prepare runs before the proxy starts.
	prepare func(*world)
	// slow scenarios mostly sleep, so all their layouts run at once.
	slow bool
}

// capture is what the proxy must do with a scenario's connections.
type capture int

const (
	split     capture = iota // take them
	untouched                // leave them to the kernel
	either
)

// differ runs each scenario in each layout, direct and proxied.
func differ(t *testing.T, scenarios ...scenario) {
	t.Parallel()
	for _, s := range scenarios {
		t.Run(s.name, func(t *testing.T) {
			if len(scenarios) > 1 {
				t.Parallel()
			}
			s.compareInLayouts(t)
		})
	}
}

// differInTurn is differ for slow scenarios that also move bulk. All at once they would
// keep two cores so busy that even the direct runs could miss their deadlines.
func differInTurn(t *testing.T, scenarios ...scenario) {
	t.Parallel()
	for _, s := range scenarios {
		t.Run(s.name, s.compareInLayouts)
	}
}

func (s scenario) compareInLayouts(t *testing.T) {
	var together sync.WaitGroup
	defer together.Wait()
	for _, l := range s.layouts() {
		if s.slow {
			together.Go(func() { t.Run(l.String(), func(t *testing.T) { s.compare(t, l) }) })
			continue
		}
		t.Run(l.String(), func(t *testing.T) {
			t.Parallel()
			s.compare(t, l)
		})
	}
}

func (s scenario) layouts() []layout {
	return slices.DeleteFunc(differentialLayouts(), func(l layout) bool { return s.only != nil && !s.only(l) })
}

func (s scenario) compare(t *testing.T, l layout) {
	var both sync.WaitGroup
	both.Go(func() { t.Run("direct", func(t *testing.T) { s.play(t, l, false) }) })
	both.Go(func() { t.Run("proxied", func(t *testing.T) { s.play(t, l, true) }) })
	both.Wait()
}

func (s scenario) play(t *testing.T, l layout, proxied bool) {
	w := newWorld(t, l, s.lab)
	if s.prepare != nil {
		s.prepare(w)
	}
	var p *proxyProcess
	if proxied {
		p = w.startProxy(s.flags...)
	}
	s.run(w)
	if got := strings.Join(w.seen, "; "); got != s.want {
		t.Errorf("the applications saw\n\t%s\nwant\n\t%s", got, s.want)
	}
	if !proxied {
		return
	}
	if l.split != always && s.borrowed != nil {
		s.capture = *s.borrowed
	}
	// A proxy that only borrows flows has no reason to take one that carries little.
	due := l.split == always || w.WAN.Counters(lab.Out).Bytes+w.WAN.Counters(lab.Back).Bytes >= MiB
	if opened := p.opened(); s.capture == split && due && opened == 0 || s.capture == untouched && opened > 0 {
		t.Errorf("the proxy took %d connections and declined %d", opened, p.declined())
	}
}

// works is the commonest scenario: a connection carries bulk data both ways.
func works(w *world) {
	c, s := w.connect()
	w.see("%s", exchange(c, s, MiB))
}
