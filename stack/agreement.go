package stack

import (
	"encoding/binary"
	"errors"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/seqnum"

	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// Agreement is what a connection's handshake settled. It is all that an engine needs
// to join the connection later, in this process or another.
type Agreement struct {
	// RTT is the handshake's round trip over the WAN, or zero if that is not known.
	RTT time.Duration

	scaling, sack, timestamps bool
	ends                      [2]agreedEnd
	// shownScale is the application's window scale as the peer was told it. It
	// differs from the real one if we rewrote the handshake.
	shownScale uint8
	// opening is not stored.
	opening opening
}

type agreedEnd struct {
	mss   uint16 // zero if it named none
	scale uint8
	// ecn differs between the ends if we rewrote the handshake.
	ecn bool
}

var errUnsplittable = errors.New("the handshake has options that a split would break, or lacks SACK or window scaling")

// Agree reads a handshake that the engine took no part in, from the TCP header of
// each end's SYN or SYN-ACK. It returns an error if the connection cannot be joined.
func Agree(application, peer []byte, rtt time.Duration) (Agreement, error) {
	var syns [2]wire.Segment
	if !syns[LAN].ParseTCPHeader(application) || !syns[WAN].ParseTCPHeader(peer) {
		return Agreement{}, errUnsplittable
	}
	synAck := &syns[LAN]
	if syns[WAN].Has(wire.ACK) {
		synAck = &syns[WAN]
	}
	a := agreeOn(&syns[LAN].Options, &syns[WAN].Options)
	a.RTT, a.ends[LAN].ecn, a.ends[WAN].ecn = rtt, synAck.Has(wire.ECE), synAck.Has(wire.ECE)
	a.opening = opening{known: true, isn: [2]seqnum.Value{LAN: syns[LAN].Seq, WAN: syns[WAN].Seq}}
	// Accurate ECN gives the flags of every segment another meaning.
	accurateECN := synAck.AE || synAck.Has(wire.CWR)
	if syns[LAN].Foreign || syns[WAN].Foreign || accurateECN || !a.sack || !a.scaling {
		return Agreement{}, errUnsplittable
	}
	return a, nil
}

// agreeOn returns what two ends' options come to, without ECN.
func agreeOn(application, peer *wire.Options) Agreement {
	a := Agreement{
		scaling:    application.Scales && peer.Scales,
		sack:       application.SACKPermitted && peer.SACKPermitted,
		timestamps: application.Timestamped && peer.Timestamped,
		ends:       [2]agreedEnd{LAN: {mss: application.MSS}, WAN: {mss: peer.MSS}},
	}
	if a.scaling {
		a.ends[LAN].scale, a.ends[WAN].scale, a.shownScale = application.WindowScale, peer.WindowScale, application.WindowScale
	}
	return a
}

// Rewritten reports whether the ends were told different things. Without an engine
// between them their bytes stay right, but the peer reads the application's window
// as larger than it is, and its congestion marks go unanswered.
func (a Agreement) Rewritten() bool {
	return a.shownScale != a.ends[LAN].scale || a.ends[LAN].ecn != a.ends[WAN].ecn
}

// pathRTT is RTT, or zero if that most likely includes a lost SYN or SYN-ACK (Karn).
func (a Agreement) pathRTT() time.Duration {
	const synTimeout = time.Second // RFC 6298, 2.1
	if a.RTT >= synTimeout {
		return 0
	}
	return a.RTT
}

// terms returns the options in force on the leg to one end.
func (a Agreement) terms(id FlowID, side Side) terms {
	end, other := a.ends[side], a.ends[side.other()]
	t := terms{
		sack: a.sack, timestamps: a.timestamps, ecn: end.ecn,
		sndWindShift: end.scale, rcvWindShift: other.scale, agreedMSS: agreedMSS(id, end.mss, other.mss),
	}
	if side == WAN {
		t.rcvWindShift = a.shownScale
	}
	return t
}

// storedAgreement is an Agreement as it is stored, big-endian. The record of flows
// holds it, so its layout is part of that format.
type storedAgreement struct {
	RTTMicroseconds           uint32
	MSS                       [2]uint16
	Scale                     [2]uint8
	ShownScale                uint8
	Scaling, SACK, Timestamps bool
	ECN                       [2]bool
}

// AppendBinary appends the agreement's 16 bytes.
func (a Agreement) AppendBinary(b []byte) ([]byte, error) {
	s := storedAgreement{
		RTTMicroseconds: uint32(min(a.RTT, time.Hour).Microseconds()),
		ShownScale:      a.shownScale, Scaling: a.scaling, SACK: a.sack, Timestamps: a.timestamps,
	}
	for side, end := range a.ends {
		s.MSS[side], s.Scale[side], s.ECN[side] = end.mss, end.scale, end.ecn
	}
	return binary.Append(b, binary.BigEndian, s)
}

// UnmarshalBinary reads what AppendBinary wrote, from the start of b.
func (a *Agreement) UnmarshalBinary(b []byte) error {
	var s storedAgreement
	if _, err := binary.Decode(b, binary.BigEndian, &s); err != nil {
		return err
	}
	if max(s.Scale[LAN], s.Scale[WAN], s.ShownScale) > wire.MaxWindowScale {
		return errors.New("a window scale is out of range")
	}
	*a = Agreement{
		RTT:        time.Duration(s.RTTMicroseconds) * time.Microsecond,
		shownScale: s.ShownScale, scaling: s.Scaling, sack: s.SACK, timestamps: s.Timestamps,
	}
	for side := range a.ends {
		a.ends[side] = agreedEnd{s.MSS[side], s.Scale[side], s.ECN[side]}
	}
	return nil
}
