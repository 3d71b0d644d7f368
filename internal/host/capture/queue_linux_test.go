package capture

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/longhaul-proxy/longhaul/stack"
)

func TestFlowsSpreadOverTheQueues(t *testing.T) {
	const flows = 8000
	v4, v6 := netip.MustParseAddrPort("192.0.2.1:443"), netip.MustParseAddrPort("[2001:db8::1]:443")
	for name, nth := range map[string]func(int) stack.FlowID{
		// Linux gives a connect even ports.
		"local ports": func(n int) stack.FlowID {
			return stack.FlowID{Local: netip.AddrPortFrom(v4.Addr(), uint16(2*n)), Remote: v4}
		},
		"remote ports": func(n int) stack.FlowID {
			return stack.FlowID{Local: v6, Remote: netip.AddrPortFrom(v6.Addr(), uint16(2*n))}
		},
		"hosts": func(n int) stack.FlowID {
			return stack.FlowID{Local: netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, byte(n >> 8), byte(n)}), 873), Remote: v4}
		},
	} {
		for _, queues := range []int{1, 2, 3, 8} {
			c, counts := &Capture{queues: queues}, make([]int, queues)
			for n := range flows {
				counts[c.QueueOf(nth(n))]++
			}
			if slices.Max(counts) > flows/queues*11/10 {
				t.Errorf("by %s, the queues get %v", name, counts)
			}
		}
	}
}
