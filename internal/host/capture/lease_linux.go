package capture

import (
	"errors"
	"fmt"
	"sync"

	"github.com/cilium/ebpf"
)

// lease is the memory that the proxy shares with the tc programs, so that they can
// let flows go direct when it is frozen. Using it takes no system call.
type lease struct {
	state, debtors *ebpf.Memory

	// Tickets up to issued have been used, and those in free are not now.
	mu     sync.Mutex
	issued Ticket
	free   []Ticket
}

// word is an element of that memory. Its offsets are always in bounds.
type word [8]byte

const waitingSinceOffset, lapsedOffset, leaseSize = 0, 8, 64 // of struct lease

func (l *lease) open(objects *tcObjects) error {
	var stateErr, debtorsErr error
	l.state, stateErr = objects.Lease.Memory()
	l.debtors, debtorsErr = objects.Debtors.Memory()
	if err := errors.Join(stateErr, debtorsErr); err != nil {
		return fmt.Errorf("map the lease: %w", err)
	}
	return nil
}

// RenewLease tells the tc programs that all that they have put in a queue is being
// read. It reports whether they had given up waiting, and let its flows go direct.
func (c *Capture) RenewLease(queue int) (lapsed bool) {
	var zero, flag word
	at := int64(queue) * leaseSize
	_, _ = c.lease.state.WriteAt(zero[:], at+waitingSinceOffset)
	if _, _ = c.lease.state.ReadAt(flag[:], at+lapsedOffset); flag == zero {
		return false
	}
	_, _ = c.lease.state.WriteAt(zero[:], at+lapsedOffset)
	return true
}

// Ticket names a claimed flow in the lease. The zero Ticket is never owed anything.
type Ticket uint32

// NewTicket returns one that is not in use, or the zero Ticket if there is none.
func (c *Capture) NewTicket() Ticket {
	l := &c.lease
	l.mu.Lock()
	defer l.mu.Unlock()
	if last := len(l.free) - 1; last >= 0 {
		ticket := l.free[last]
		l.free = l.free[:last]
		return ticket
	}
	if int(l.issued) == c.capacity.Flows {
		return 0
	}
	l.issued++
	return l.issued
}

// FreeTicket ends a ticket's use.
func (c *Capture) FreeTicket(t Ticket) {
	if t != 0 {
		c.SetOwed(t, false)
		c.lease.mu.Lock()
		defer c.lease.mu.Unlock()
		c.lease.free = append(c.lease.free, t)
	}
}

// SetOwed says whether the proxy holds acknowledged bytes of a flow. If so, the
// flow's packets wait for the proxy even when the lease has lapsed.
func (c *Capture) SetOwed(t Ticket, owed bool) {
	var flag word
	if owed && t != 0 {
		flag[0] = 1
	}
	_, _ = c.lease.debtors.WriteAt(flag[:], int64(t)*int64(len(flag)))
}
