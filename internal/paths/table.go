// Package paths remembers what each path has lately carried, so that a new flow can
// start there (RFC 9959). As in RFC 9040, a path is a pair of hosts, and flows share
// what is known of it both over time and while they run together.
//
// Time is an argument. A Table is safe for concurrent use.
package paths

import (
	"net/netip"
	"sync"
)

// generation is how many paths are taken in before the least recently used are forgotten.
const generation = 4096

// Key names a path.
type Key struct{ Local, Remote netip.Addr }

// Service is a server's port, and which end of the path has it.
type Service struct {
	Port  uint16
	Local bool
}

// Table holds up to two generations of paths. The zero value is empty.
type Table struct {
	mu            sync.Mutex
	recent, older map[Key]*path
}

// get returns a path, or nil if the table lacks it and is not to create it.
func (t *Table) get(key Key, create bool) *path {
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.recent[key]; p != nil {
		return p
	}
	p := t.older[key]
	if p == nil {
		if !create {
			return nil
		}
		p = &path{}
	}
	if t.recent == nil || len(t.recent) == generation {
		t.recent, t.older = map[Key]*path{}, t.recent
	}
	t.recent[key] = p
	return p
}
