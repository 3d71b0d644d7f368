package stack

import "github.com/longhaul-proxy/longhaul/cc"

// flowOverhead is the memory of a flow that buffers nothing: two gVisor
// endpoints, two senders and the maps' entries. TestFlowOverhead measures it.
const flowOverhead cc.Bytes = 15 << 10

// idleScoreboard is the part of flowOverhead that each leg's scoreboard may use.
const idleScoreboard cc.Bytes = 512

// directBuffer is about what a kernel with its default settings lets a flow hold.
const directBuffer cc.Bytes = 4 << 20

// budget counts the memory in use. Windows are promises and are not counted:
// few flows use theirs at once, and when too many do, the promise is withdrawn.
type budget struct{ used, limit cc.Bytes }

// reserve is the part of the limit that only a flow's next bytes may use, so
// that some flow can always move and free what it holds.
func (b *budget) reserve() cc.Bytes { return b.limit / 8 }

func (b *budget) free() cc.Bytes { return max(0, b.limit-b.reserve()-b.used) }

// hardLimit leaves half the reserve, for rations.
func (b *budget) hardLimit() cc.Bytes { return b.limit - b.reserve()/2 }

// overdraft is the room for data that was on its way when its window was withdrawn.
// Dropping it would cut its sender's congestion window, which a flow that then leaves
// must regrow over the long path.
func (b *budget) overdraft() cc.Bytes { return max(0, b.hardLimit()-b.used) }

// admits reports whether there is room for another flow. With little, it would be slower
// than direct and crowd the others out. But only we can hold it to a cap.
func (b *budget) admits(p Policy) bool {
	return b.free() >= flowOverhead+minWindow && (b.roomy() || p.Cap != nil)
}

// roomy reports whether a flow that the kernel carries would have enough if it were split.
func (b *budget) roomy() bool { return b.free() >= min(directBuffer, b.limit/4) }

// A stream whose reader lags may keep its memory for good. So it is offered no more
// once half the budget is in use, and what it was promised is taken only up to three
// quarters. The rest stays for streams that move.
func (b *budget) offersLaggards() bool      { return b.used < b.limit/2 }
func (b *budget) freeForLaggards() cc.Bytes { return max(0, b.limit/4*3-b.used) }

// inDemand reports whether idle flows should make do with less.
func (b *budget) inDemand() bool { return b.used > b.limit/4 }

// flows returns how many would fit if none dozed.
func (b *budget) flows() int { return int(b.hardLimit() / flowOverhead) }

// handshakes returns how many may be pending. It keeps a flood of SYNs from
// narrowing the windows of live flows.
func (b *budget) handshakes() int { return int(b.limit / 8 / flowOverhead) }

// joinedFlows returns how many flows may be held before no more are joined. The
// kernel carries the others well enough, and the memory is better spent on windows.
func (b *budget) joinedFlows() int { return int(b.limit / 4 / flowOverhead) }

// share returns how much more a stream may take, given what it holds. A stream
// may hold twice what is free (Choudhury and Hahne's dynamic threshold):
// one alone gets two thirds of the budget, and many converge on equal parts while
// some stays free for a newcomer.
func (b *budget) share(held cc.Bytes) cc.Bytes {
	return max(min(b.free(), 2*b.free()-held), b.ration(held))
}

// ration is what a stream may take from the reserve.
func (b *budget) ration(held cc.Bytes) cc.Bytes {
	return max(0, min(minWindow-held, b.limit-b.used-blockSize))
}
