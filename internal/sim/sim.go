// Package sim runs the product's own sender and algorithms over modelled links,
// packet by packet, in virtual time. A scenario and its seed always give the
// same result.
//
// The links lie next to the senders and the whole round-trip delay is on the way
// back. A sender cannot tell, and every queue of packets is then first in, first out.
package sim

import (
	"cmp"
	"context"
	"encoding/binary"
	"math/rand/v2"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/paths"
	"github.com/longhaul-proxy/longhaul/internal/sim/link"
)

const (
	// seriesLength is how many samples a run's time series has.
	seriesLength = 500
	// stride is the most virtual time between two looks at the context.
	stride = cc.Time(time.Second)
)

// Progress hears which fraction of some work is done. It may be nil.
type Progress func(done float64)

// Part returns the Progress of the ith of n equal parts of the work.
func (p Progress) Part(i, n int) Progress {
	if p == nil {
		return nil
	}
	return func(done float64) { p((float64(i) + done) / float64(n)) }
}

// world is a running scenario.
type world struct {
	Scenario
	clock
	hops []*hop
	// groups has the flows of each of Scenario.Flows.
	groups  [][]*flow
	known   map[string]*paths.Table // by Flow.Hosts
	packets int64
	err     error
}

// Run simulates s. It fails only if s is invalid or ctx ends.
func Run(ctx context.Context, s Scenario, progress Progress) (*Result, error) {
	if err := s.Validate(); err != nil {
		return nil, err
	}
	w := newWorld(s)
	recorder := newRecorder(w)
	for i := 1; i <= seriesLength; i++ {
		sampleAt := cc.Time(s.Duration / seriesLength * time.Duration(i))
		if i == seriesLength {
			sampleAt = cc.Time(s.Duration)
		}
		for w.now < sampleAt {
			w.runUntil(min(sampleAt, w.now+stride))
			if w.err != nil {
				return nil, w.err
			}
			if err := ctx.Err(); err != nil {
				return nil, err
			}
		}
		recorder.sample()
		if progress != nil {
			progress(float64(i) / seriesLength)
		}
	}
	return recorder.result(), nil
}

func newWorld(s Scenario) *world {
	w := &world{Scenario: s, known: map[string]*paths.Table{}}
	for i, l := range s.Links {
		w.hops = append(w.hops, newHop(&w.clock, l.Config, w.random(0, cmp.Or(-l.Luck, i), 0).Uint64()))
	}
	for g := range s.Flows {
		spec := &s.Flows[g]
		route := w.route(spec.Via)
		group := make([]*flow, spec.count())
		known := w.knownPath(spec)
		for i := range group {
			group[i] = newFlow(w, spec, route, w.random(g+1, i, 0), w.random(g+1, i, 1))
			group[i].known = known
		}
		w.groups = append(w.groups, group)
	}
	return w
}

// knownPath returns where a Flow's senders remember their path, or nil if they do not.
func (w *world) knownPath(spec *Flow) *paths.Table {
	if algorithm, _ := cc.Lookup(spec.Algorithm); !spec.Resume.With(algorithm.Name) {
		return nil
	}
	if spec.Hosts == "" || w.known[spec.Hosts] == nil {
		w.known[spec.Hosts] = &paths.Table{}
	}
	return w.known[spec.Hosts]
}

// random gives every use its own stream, so that a flow added at the end of a
// scenario leaves the others' draws as they were.
func (w *world) random(group, member, use int) *rand.Rand {
	var key [32]byte
	for i, word := range []uint64{w.Seed, uint64(group), uint64(member), uint64(use)} {
		binary.LittleEndian.PutUint64(key[8*i:], word)
	}
	mixed := rand.NewChaCha8(key)
	return rand.New(rand.NewPCG(mixed.Uint64(), mixed.Uint64()))
}

func (w *world) route(via []string) []*hop {
	if len(via) == 0 {
		return w.hops
	}
	route := make([]*hop, len(via))
	for i, name := range via {
		route[i] = w.hops[w.linkIndex(name)]
	}
	return route
}

// packet is a segment on its way.
type packet struct {
	segment
	flow       *flow
	connection int32
	// crossed counts the links behind it, and queued its waits for them.
	crossed int32
	queued  time.Duration
}

// hop is a link with the packets that are crossing it.
type hop struct {
	*link.Link
	clock        *clock
	onTime, late *lane[packet]
}

func newHop(c *clock, config link.Config, seed uint64) *hop {
	return &hop{Link: link.New(config, seed), clock: c, onTime: newLane(c, forward), late: newLane(c, forward)}
}

// forward takes a packet one step along its route.
func forward(p *packet) {
	if route := p.flow.route; int(p.crossed) < len(route) {
		route[p.crossed].enter(p)
	} else {
		p.flow.receive(p)
	}
}

func (h *hop) enter(p *packet) {
	fate := h.Send(h.clock.now, p.end-p.start+PacketSize-MSS, p.ect)
	if fate.Dropped() {
		return
	}
	lane := h.onTime
	if fate.Late {
		lane = h.late
	}
	p.crossed++
	p.queued += fate.Queued
	p.marked = p.marked || fate.Marked
	*lane.push(fate.Arrival) = *p
}
