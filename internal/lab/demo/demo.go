// Package demo compares the kernel's TCP with the proxy's on an emulated path.
package demo

import (
	"errors"
	"slices"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
	"github.com/longhaul-proxy/longhaul/internal/sim/link"
)

// Config describes a demo.
type Config struct {
	// Binary is the longhaul executable that runs the proxy.
	Binary string

	Rate          cc.Rate
	RTT           time.Duration
	Queue         int
	Loss, Reorder float64
	Seed          uint64

	// Algorithms each get one transfer, after the kernel's two.
	Algorithms []string
	// Duration is that of each transfer.
	Duration time.Duration
}

func (c Config) path() lab.Path {
	return lab.Symmetric(link.Config{Rate: c.Rate, Delay: c.RTT / 2, Queue: c.Queue, Loss: c.Loss, Reorder: c.Reorder})
}

// objects returns the sizes that the path could carry in half of a transfer's time.
func (c Config) objects() []cc.Bytes {
	return slices.DeleteFunc([]cc.Bytes{256 << 10, 2 << 20, 16 << 20}, func(size cc.Bytes) bool { return size > c.Rate.Over(c.Duration/2) })
}

func (c Config) validate() error {
	switch {
	case c.Rate <= 0:
		return errors.New("the rate must be positive")
	case c.RTT < 0:
		return errors.New("the round-trip time must not be negative")
	case c.Queue <= 0:
		return errors.New("the queue must hold at least one packet")
	case c.Loss == 1:
		return errors.New("a loss of 1 lets nothing through")
	case c.Duration <= c.RTT:
		return errors.New("the duration must be longer than the round-trip time")
	}
	for _, name := range c.Algorithms {
		if err := (cc.Settings{Algorithm: name}).Validate(); err != nil {
			return err
		}
	}
	return c.path().Validate()
}
