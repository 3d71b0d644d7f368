package proxy

import (
	"errors"

	"github.com/longhaul-proxy/longhaul/internal/host/tun"
	"github.com/longhaul-proxy/longhaul/stack"
)

// These bound the reads from one queue before flows are served. The bytes are what one
// flow may send in a turn. Any more would only wait, and leave the processor's cache.
const framesPerTurn, bytesPerTurn = 64, 512 << 10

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
		wanErr := s.read(stack.WAN, &readable)
		lanErr := s.read(stack.LAN, &readable)
		if lapsed := s.ledger.capture.RenewLease(s.index); lapsed {
			for f := range s.engine.Flows() {
				f.Resync()
			}
		}
		deadline, timed := s.engine.Serve()
		patience := s.engine.Patience()
		load.observe(start, s.wan.moved())
		collector.observe(s.engine.Memory())
		s.mu.Unlock()

		err := errors.Join(wanErr, lanErr)
		switch now := clock(); {
		case err != nil:
		case readable != tun.Ready{} || timed && deadline <= now:
			readable = tun.Ready{true, true}
		case load.bulk(patience):
			tun.Pause(start.Add(load.turn(patience)).Sub(now))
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
func (s *shard) read(side stack.Side, readable *tun.Ready) error {
	buffer := s.engine.Buffer()
	for frames, size := 0, 0; frames < framesPerTurn && size < bytesPerTurn && readable[side]; frames++ {
		n, err := s.queues[side].Read(buffer)
		if n == 0 {
			readable[side] = false
			return err
		}
		s.engine.Receive(side, buffer[:n])
		size += n
	}
	return nil
}
