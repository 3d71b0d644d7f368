// Package prefixmap finds the IP prefixes that cover an address.
package prefixmap

import (
	"iter"
	"net/netip"
	"slices"
)

// Map is immutable. Its zero value is empty. A look-up is a binary search and
// then a climb through enclosing prefixes, of which there are at most 128.
type Map[V any] struct {
	// entries is sorted, so that a prefix follows those that enclose it.
	entries []entry[V]
}

type entry[V any] struct {
	prefix netip.Prefix
	// parent indexes the longest enclosing prefix, or is -1.
	parent int
	value  V
}

// New copies values, whose keys must be valid and have no host bits set.
func New[V any](values map[netip.Prefix]V) Map[V] {
	entries := make([]entry[V], 0, len(values))
	for prefix, value := range values {
		entries = append(entries, entry[V]{prefix: prefix, value: value})
	}
	slices.SortFunc(entries, func(a, b entry[V]) int { return a.prefix.Compare(b.prefix) })
	for i := range entries {
		parent := i - 1
		for parent >= 0 && !entries[parent].prefix.Contains(entries[i].prefix.Addr()) {
			parent = entries[parent].parent
		}
		entries[i].parent = parent
	}
	return Map[V]{entries}
}

// Covering yields the prefixes that contain addr, the longest first.
func (m Map[V]) Covering(addr netip.Addr) iter.Seq2[netip.Prefix, V] {
	return func(yield func(netip.Prefix, V) bool) {
		after, _ := slices.BinarySearchFunc(m.entries, addr, func(e entry[V], addr netip.Addr) int {
			if addr.Less(e.prefix.Addr()) {
				return 1
			}
			return -1
		})
		for i := after - 1; i >= 0; i = m.entries[i].parent {
			if e := &m.entries[i]; e.prefix.Contains(addr) && !yield(e.prefix, e.value) {
				return
			}
		}
	}
}

// Longest returns the value of the longest prefix that contains addr.
func (m Map[V]) Longest(addr netip.Addr) (value V, ok bool) {
	for _, v := range m.Covering(addr) {
		return v, true
	}
	return value, false
}

// All yields every prefix, each after those that enclose it.
func (m Map[V]) All() iter.Seq2[netip.Prefix, V] {
	return func(yield func(netip.Prefix, V) bool) {
		for _, e := range m.entries {
			if !yield(e.prefix, e.value) {
				return
			}
		}
	}
}

// Outermost sorts prefixes in place and drops those that another one covers.
func Outermost(prefixes []netip.Prefix) []netip.Prefix {
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	kept := prefixes[:0]
	for _, p := range prefixes {
		if len(kept) == 0 || !kept[len(kept)-1].Contains(p.Addr()) {
			kept = append(kept, p)
		}
	}
	return kept
}

// Everything returns the prefix that covers all of addr's family.
func Everything(addr netip.Addr) netip.Prefix {
	return netip.PrefixFrom(addr, 0).Masked()
}
