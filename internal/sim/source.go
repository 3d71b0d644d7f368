package sim

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// Source is the application behind a flow. The zero value never runs out of data.
type Source struct {
	// Transfers are made one after another, and over again if Repeat is set.
	Transfers []Transfer
	Repeat    bool
	// Reconnect gives each transfer a new connection.
	Reconnect bool
	// Web makes it a person browsing, with a new connection for each object.
	Web bool
}

// Transfer is an "on" period, and the "off" period before it.
type Transfer struct {
	// Pause counts from the acknowledgment of the previous transfer's last byte.
	Pause time.Duration
	Size  cc.Bytes
}

// endless is more than any run can send.
const endless cc.Bytes = 1 << 60

func (s Source) validate() error {
	switch {
	case s.Web && len(s.Transfers) > 0:
		return errors.New("a web flow makes up its own transfers")
	case !s.Web && len(s.Transfers) == 0 && (s.Repeat || s.Reconnect):
		return errors.New("repeat and reconnect need transfers")
	}
	for i, t := range s.Transfers {
		if t.Size <= 0 || t.Size > 1<<50 || t.Pause < 0 || t.Pause > maxDuration {
			return fmt.Errorf("transfer %d needs a size from 1 byte to 1 PiB, and a pause from zero to a year", i+1)
		}
	}
	return nil
}

// workload returns the next transfer, or false if there is none.
type workload func() (Transfer, bool)

func (s Source) workload(random *rand.Rand) workload {
	if s.Web {
		return webUser(random)
	}
	if len(s.Transfers) == 0 {
		s.Transfers = []Transfer{{Size: endless}}
	}
	made := 0
	return func() (Transfer, bool) {
		if made >= len(s.Transfers) && !s.Repeat {
			return Transfer{}, false
		}
		made++
		return s.Transfers[(made-1)%len(s.Transfers)], true
	}
}

// webUser follows Table 4 of Kelly's "Scalable TCP". With the same seed a user
// asks for the same objects, however the network treats them.
func webUser(random *rand.Rand) workload {
	// The cap keeps a draw from the far tail within what sizes and times can hold.
	pareto := func(least, shape float64) float64 {
		return least * min(math.Pow(1-random.Float64(), -1/shape), 1e6)
	}
	objects, first := 0, true
	return func() (Transfer, bool) {
		pause := pareto(0.5, 1.5)
		if objects == 0 {
			objects, pause = int(pareto(3, 1.5)), pareto(10, 2)
		}
		if first { // so that users do not set off together
			pause, first = pause*random.Float64(), false
		}
		objects--
		return Transfer{Pause: time.Duration(pause * float64(time.Second)), Size: cc.Bytes(pareto(12000, 1.2))}, true
	}
}
