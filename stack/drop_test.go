package stack

import (
	"errors"
	"slices"
	"testing"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

type brokenDevice struct{}

func (brokenDevice) Write([][]byte) error { return errors.New("the device is down") }

// changeIP returns a frame whose IPv4 header has been changed, with a valid checksum.
func changeIP(frame []byte, change func(header.IPv4)) []byte {
	ip := header.IPv4(frame[wire.OffloadSize:])
	change(ip)
	ip.SetChecksum(0)
	ip.SetChecksum(^ip.CalculateChecksum())
	return frame
}

func TestEveryDropIsCounted(t *testing.T) {
	data := func(r *rig) []byte { return frameOf(r.peer.segment(wire.ACK, 0, 0, stream(0, 104))) }
	causes := map[string]func(*rig){
		dropMalformed: func(r *rig) { r.Receive(WAN, data(r)[:30]) },
		dropChecksum: func(r *rig) {
			frame := data(r)
			clear(frame[:wire.OffloadSize]) // the kernel no longer vouches for it
			r.Receive(WAN, frame)
		},
		dropFragment: func(r *rig) {
			r.Receive(WAN, changeIP(data(r), func(ip header.IPv4) { ip.SetFlagsFragmentOffset(header.IPv4FlagMoreFragments, 0) }))
			r.wait(fragmentLifetime)
		},
		dropNoFlow: func(r *rig) {
			r.peer.write(0, 100)
			r.peer.send(r.peer.segment(wire.RST, 100, 0, nil))
			r.peer.ack(0)
		},
		dropUnacceptable: func(r *rig) { r.peer.ack(1 << 20) },
		dropMemory:       func(r *rig) { r.budget.limit = r.budget.used; r.peer.write(0, 100) },
		dropLoop: func(r *rig) {
			r.usePort(1)
			for range maxHandshakePackets + 1 {
				r.app.send(r.app.syn(wire.SYN))
			}
		},
		dropWriteFailed: func(r *rig) { r.config.Devices[LAN] = brokenDevice{}; r.peer.write(0, 100) },
	}
	for reason := range newDropCounts() {
		r := newRig(t).connect()
		causes[reason](r)
		for counted, n := range r.Dropped() {
			if want := map[string]int64{reason: 1}[counted]; n != want {
				t.Errorf("after one drop for %s, %d are counted for %s", reason, n, counted)
			}
		}
	}
}

func TestKeepaliveThatComesBackIsNotSentAgain(t *testing.T) {
	r := newRig(t).connect()
	r.app.send(r.app.segment(wire.ACK, -1, 0, nil))
	r.Receive(LAN, slices.Clone(r.peer.expect(wire.ACK, -1, 0, 0).Frame))
	r.peer.expectNothing()
}

func TestBigTCPPacketIsTakenWhole(t *testing.T) {
	r := newRig(t).connect()
	r.peer.write(0, 1)
	r.peer.take()
	const size = 100_000
	big := changeIP(frameOf(r.peer.segment(wire.ACK, 1, 0, stream(1, size))), func(ip header.IPv4) { ip.SetTotalLength(0) })
	r.Receive(WAN, r.Buffer()[:copy(r.Buffer(), big)])
	r.wait(0)
	r.peer.expect(wire.ACK, 0, 1+size, 0)
}
