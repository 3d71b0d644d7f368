package capture

import (
	"encoding/binary"

	"github.com/longhaul-proxy/longhaul/stack"
)

// MaxQueues is how many queues the lease has room for.
const MaxQueues = 64

// QueueOf returns the queue, of both devices, that gets a flow's packets. It is
// choose_queue in the tc programs.
func (c *Capture) QueueOf(id stack.FlowID) int {
	const multiplier = 0x9e3779b1 // a prime near 2^32 over the golden ratio

	key, _ := binary.Append(nil, binary.NativeEndian, flowKey(id)) // its size is fixed
	var hash uint32
	for ; len(key) > 0; key = key[4:] {
		hash = (hash ^ hash>>15 ^ binary.NativeEndian.Uint32(key)) * multiplier
	}
	hash = (hash ^ hash>>15) * multiplier
	return int(uint64(hash) * uint64(c.queues) >> 32)
}
