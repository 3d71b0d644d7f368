package proxy

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/host/tun"
	"github.com/longhaul-proxy/longhaul/stack"
)

const (
	// framesPerTurn bounds the reads from one queue before flows are served.
	framesPerTurn = 64

	// Waking up costs more than a packet does. So while bulkBytes arrive within
	// bulkSpan, about 100 Mbit/s, the loop turns once per moderation and lets
	// packets gather, as a network card moderates its interrupts.
	bulkBytes  = 128 << 10
	bulkSpan   = 10 * time.Millisecond
	moderation = 1000 * time.Microsecond
	// At a steady beat every RTT would be rounded up to whole turns, which a
	// delay-based algorithm takes for a queue. So turns vary by this much.
	dither = moderation / 2
)

// loop is the data path: one goroutine reads the shard's queues and runs its timers,
// so a packet crosses the proxy without a hand-over between threads.
func (s *shard) loop(collector *collector) error {
	var load loadMeter
	for readable := (tun.Ready{}); ; {
		s.mu.Lock()
		if s.stopped {
			s.mu.Unlock()
			return nil
		}
		start := clock()
		// The WAN side goes first: its ACKs time the path, and free the window.
		wanErr := s.read(stack.WAN, &readable, &load)
		lanErr := s.read(stack.LAN, &readable, &load)
		if lapsed := s.ledger.capture.RenewLease(s.index); lapsed {
			for f := range s.engine.Flows() {
				f.Resync()
			}
		}
		deadline, timed := s.engine.Serve()
		collector.observe(s.engine.Memory())
		s.mu.Unlock()

		err := errors.Join(wanErr, lanErr)
		switch now := clock(); {
		case err != nil:
		case readable != tun.Ready{} || timed && deadline <= now:
			readable = tun.Ready{true, true}
		case load.bulk(now):
			tun.Pause(start.Add(moderation - dither/2 + rand.N(dither)).Sub(now))
			readable = tun.Ready{true, true}
		case timed:
			readable, err = s.poller.Wait(deadline.Sub(now))
		default:
			readable, err = s.poller.Wait(tun.Forever)
		}
		if err != nil {
			return err
		}
	}
}

// read hands a queue's frames to the engine, and clears its element of
// readable if that was all of them.
func (s *shard) read(side stack.Side, readable *tun.Ready, load *loadMeter) error {
	buffer := s.engine.Buffer()
	for i := 0; i < framesPerTurn && readable[side]; i++ {
		n, err := s.queues[side].Read(buffer)
		if n == 0 {
			readable[side] = false
			return err
		}
		load.bytes += n
		s.engine.Receive(side, buffer[:n])
	}
	return nil
}

// loadMeter tells bulk traffic from small exchanges, which must not wait.
type loadMeter struct {
	bytes            int
	since, bulkUntil cc.Time
}

func (m *loadMeter) bulk(now cc.Time) bool {
	if elapsed := now.Sub(m.since); elapsed >= bulkSpan {
		if cc.RateOf(cc.Bytes(m.bytes), elapsed) >= cc.RateOf(bulkBytes, bulkSpan) {
			m.bulkUntil = now.Add(bulkSpan + moderation)
		}
		m.bytes, m.since = 0, now
	}
	return now < m.bulkUntil
}
