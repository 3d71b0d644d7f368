package sim

import (
	"math"

	"github.com/longhaul-proxy/longhaul/cc"
)

const never = cc.Time(math.MaxInt64)

// clock is virtual time: a heap of alarms, soonest first. Packets do not enter
// it. They wait in lanes, which are in order already, and each lane has one alarm.
type clock struct {
	now    cc.Time
	alarms []*alarm
}

// alarm stays in the heap for good, at never when it is not set.
type alarm struct {
	at    cc.Time
	index int
	// ring must set the alarm again, if only to never.
	ring func()
}

func (c *clock) newAlarm(ring func()) *alarm {
	a := &alarm{at: never, index: len(c.alarms), ring: ring}
	c.alarms = append(c.alarms, a)
	return a
}

// runUntil rings every alarm that is due before end.
func (c *clock) runUntil(end cc.Time) {
	for c.alarms[0].at < end {
		c.now = c.alarms[0].at
		c.alarms[0].ring()
	}
	c.now = end
}

func (c *clock) set(a *alarm, at cc.Time) {
	if at = max(at, c.now); at == a.at {
		return
	}
	a.at = at
	heap, i := c.alarms, a.index
	for i > 0 && heap[(i-1)/2].at > at {
		heap[i] = heap[(i-1)/2]
		heap[i].index, i = i, (i-1)/2
	}
	for child := 2*i + 1; child < len(heap); child = 2*i + 1 {
		if child+1 < len(heap) && heap[child+1].at < heap[child].at {
			child++
		}
		if heap[child].at >= at {
			break
		}
		heap[i] = heap[child]
		heap[i].index, i = i, child
	}
	heap[i], a.index = a, i
}

// lane delivers items at their times, which must not decrease.
type lane[T any] struct {
	clock *clock
	alarm *alarm
	// slots is a ring whose length is zero or a power of two.
	slots      []slot[T]
	head, size int
}

type slot[T any] struct {
	at   cc.Time
	item T
}

// newLane returns a lane. deliver must not keep the item, nor push to this lane.
func newLane[T any](c *clock, deliver func(*T)) *lane[T] {
	l := &lane[T]{clock: c}
	l.alarm = c.newAlarm(func() {
		item := &l.slots[l.head].item
		l.head, l.size = (l.head+1)&(len(l.slots)-1), l.size-1
		next := never
		if l.size > 0 {
			next = l.slots[l.head].at
		}
		c.set(l.alarm, next)
		deliver(item)
	})
	return l
}

// push returns a place for the caller to fill.
func (l *lane[T]) push(at cc.Time) *T {
	if l.size == len(l.slots) {
		grown := make([]slot[T], max(2*l.size, 4))
		n := copy(grown, l.slots[l.head:])
		copy(grown[n:], l.slots[:l.head])
		l.slots, l.head = grown, 0
	}
	s := &l.slots[(l.head+l.size)&(len(l.slots)-1)]
	s.at = at
	if l.size++; l.size == 1 {
		l.clock.set(l.alarm, at)
	}
	return &s.item
}
