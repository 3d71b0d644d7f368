package stack

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// Whatever is lost, however the readers pause and memory comes and goes, both
// streams arrive whole and the flow closes. One under a cap may not leave.
func FuzzStreamsFinish(f *testing.F) {
	for seed := range uint64(120) {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, seed uint64) {
		n := newNetwork(t, seed, 300_000)
		for _, h := range n.hosts {
			h.options.SACKPermitted, h.options.Scales = n.random.IntN(2) == 0, n.random.IntN(4) > 0
		}
		mayLeave := seed%2 == 1
		if !mayLeave {
			n.policy.Cap = NewRateCap(1e9)
		}
		agreement := n.open(true)
		limit, changeAt, start := n.budget.limit, n.now, n.now
		for !n.delivered() || !mayLeave && n.flow() != nil {
			if n.flow() == nil && !mayLeave {
				t.Fatalf("the flow ended with %v before both streams had arrived", n.endings)
			}
			if n.now >= changeAt {
				n.budget.limit = [...]cc.Bytes{limit, limit, 100 << 10, 0}[n.random.IntN(4)]
				changeAt = n.now.Add(time.Duration(n.random.IntN(3000)) * time.Millisecond)
				n.Join(n.id(), LAN, agreement, n.policy)
			}
			n.step(changeAt)
			n.failIfStalled(start)
		}
		if n.wantNoFailure(); !mayLeave {
			n.wantEnding(nil)
		}
	})
}

// churn joins the flow if the engine lacks it, and else has it leave, or sends its
// packets round the engine or back. It returns when to do so again.
func (n *network) churn(agreement Agreement) cc.Time {
	switch f := n.flow(); {
	case n.unhooked != [2]bool{}:
		if n.unhooked = [2]bool{}; f != nil && n.random.IntN(2) == 0 {
			f.Resync() // or else the engine must find out for itself
		}
	case f == nil:
		n.Join(n.id(), LAN, agreement, n.policy)
	case n.random.IntN(4) == 0:
		n.unhooked = [...][2]bool{{true, true}, {true, false}, {false, true}}[n.random.IntN(3)]
	case n.random.IntN(2) == 0:
		f.Leave(LeftStop)
	}
	n.wait(0)
	return n.now.Add(time.Duration(1+n.random.IntN(1000)) * [...]time.Duration{10 * time.Microsecond, time.Millisecond, 3 * time.Millisecond}[n.random.IntN(3)])
}

func borrowingNetwork(t *testing.T, seed uint64) (*network, Agreement) {
	n := newNetwork(t, seed, 2_000_000)
	n.pauses[len(n.pauses)-1] = 4 * time.Second
	n.policy.Always = n.random.IntN(4) == 0
	return n, n.open(n.policy.Always)
}

// borrow runs a connection to its end while the engine comes and goes, and returns
// how often it was split.
func borrow(t *testing.T, seed uint64) (splits int) {
	n, agreement := borrowingNetwork(t, seed)
	for churnAt, start := n.now, n.now; !n.delivered(); n.failIfStalled(start) {
		if n.now >= churnAt {
			churnAt = n.churn(agreement)
		}
		n.step(churnAt)
	}
	n.wantNoFailure()
	return n.splits
}

func (r *rig) wantNoFailure() {
	r.Helper()
	for _, cause := range r.endings {
		if _, left := errors.AsType[Left](cause); cause != nil && !left {
			r.Errorf("a flow ended with: %v", cause)
		}
	}
}

// Whenever the engine joins, leaves or is bypassed, and whatever is lost or
// reordered, the bytes stay right and both streams finish.
func FuzzJoinsAndLeaves(f *testing.F) {
	f.Add(uint64(0))
	f.Fuzz(func(t *testing.T, seed uint64) { borrow(t, seed) })
}

func TestJoinsAndLeaves(t *testing.T) {
	const seeds = 100
	splits := 0
	for seed := range uint64(seeds) {
		t.Run("", func(t *testing.T) { splits += borrow(t, seed) })
	}
	if splits < 3*seeds {
		t.Errorf("only %d splits in %d runs, so this tests little", splits, seeds)
	}
}

// After a crash, a flow that lost no byte goes on, and one that did is reset.
func TestAuditAfterACrash(t *testing.T) {
	outcomes := map[bool]int{}
	for seed := range uint64(150) {
		t.Run("", func(t *testing.T) {
			n, agreement := borrowingNetwork(t, seed)
			n.loss = min(n.loss, 0.02)
			n.Join(n.id(), LAN, agreement, n.policy)
			for crashAt := n.now.Add(time.Duration(n.random.IntN(3000)) * time.Millisecond); n.now < crashAt; {
				n.step(crashAt)
			}
			debts := n.debts
			if f := n.flow(); f != nil {
				f.close(nil)
			}
			for restartAt := n.now.Add(time.Duration(n.random.IntN(2000)) * time.Millisecond); n.now < restartAt; {
				n.step(restartAt)
			}
			n.Audit(n.id(), LAN, agreement, debts)
			for n.wait(0); n.flow() != nil; {
				n.step(never)
			}

			// A byte is lost if its writer has been told that it arrived, and it has not.
			lost := slices.ContainsFunc(n.hosts[:], func(h *host) bool { return int(n.hosts[h.side.other()].sender.Acknowledged()) > h.received })
			reset := errors.Is(n.endings[len(n.endings)-1], errLostBytes)
			outcomes[reset]++
			if lost && (!reset || !n.hosts[LAN].wasReset || !n.hosts[WAN].wasReset) {
				t.Fatalf("bytes are lost, and the flow ended with %v", n.endings)
			}
			for start := n.now; !reset && !n.delivered(); n.failIfStalled(start) {
				n.step(n.now.Add(time.Minute))
			}
			if reset && debts[LAN].From == debts[LAN].To && debts[WAN].From == debts[WAN].To {
				t.Error("a flow that was owed nothing was reset")
			}
		})
	}
	if outcomes[true] < 10 || outcomes[false] < 10 {
		t.Errorf("%d flows were reset and %d went on, so this tests little", outcomes[true], outcomes[false])
	}
}
