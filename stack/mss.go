package stack

import (
	"cmp"
	"net/netip"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

const (
	// The MSS of an end that names none (RFC 9293, 3.7.1).
	defaultMSS4, defaultMSS6 = 536, 1220
	// minMSS is Linux's floor. maxMSS keeps a segment within the 16 KiB to
	// which a tc program can add an Ethernet header.
	minMSS, maxMSS = 48, 15000
	// No ICMP error lowers the path MTU below these, as in Linux.
	minMTU4, minMTU6 = 552, header.IPv6MinimumMTU
	// pathMTULifetime is how long an ICMP error holds (RFC 1191, 6.3).
	pathMTULifetime = 10 * time.Minute
)

// agreedMSS returns the MSS towards an end, given its own option and the other
// end's; zero stands for none. An MSS also reflects its sender's route and any
// clamping on the way, so both legs keep to both, as the ends would.
func agreedMSS(id FlowID, own, others uint16) int {
	defaultMSS := uint16(defaultMSS6)
	if id.Local.Addr().Is4() {
		defaultMSS = defaultMSS4
	}
	return int(min(cmp.Or(own, defaultMSS), cmp.Or(others, maxMSS), maxMSS))
}

// pathMTU is what an ICMP error has said, and when. It is zero if none has.
type pathMTU struct {
	mtu int
	at  cc.Time
}

// mss returns the payload of a full segment to the end.
func (l *leg) mss() cc.Bytes {
	limit := cmp.Or(l.writerMSS.mss, maxMSS)
	if l.pathMTU.mtu != 0 {
		limit = min(limit, l.pathMTU.mtu-wire.HeaderSize(l.conn.ID.Local.Addr()))
	}
	return l.payloadWithin(limit)
}

// fullMSS returns the payload of a full segment from the end. What has made our own
// segments smaller need not apply to those.
func (l *leg) fullMSS() cc.Bytes { return l.payloadWithin(maxMSS) }

// payloadWithin returns what a segment holds under a limit, the handshake's MSS and the interface's MTU.
func (l *leg) payloadWithin(limit int) cc.Bytes {
	mss := min(limit, l.agreedMSS)
	if l.side == WAN {
		mss = min(mss, l.conn.mtu-wire.HeaderSize(l.conn.ID.Local.Addr()))
	}
	if mss = max(mss, minMSS); l.timestamps {
		mss -= wire.TimestampSize
	}
	return cc.Bytes(mss)
}

func (l *leg) updateMSS() { l.sender.SetMSS(l.mss()) }

// writerMSS is the MSS that the application keeps to, as its segments show it. Its
// kernel may know what we cannot: a route's MTU, or an ICMP error from our own host.
type writerMSS struct {
	// mss is zero until it is known.
	mss int
	// The latest run of full segments has had this size.
	size int
	run  int32
	// largest is the most payload that any segment has had.
	largest int32
}

// segmentSize returns the size of the segments in a burst. The route's MTU is unknown until
// the application has shown its MSS. So small writes are merged only up to a size that every
// route carries, or that the application has used itself.
func (l *leg) segmentSize(mss cc.Bytes) cc.Bytes {
	if l.side == LAN || l.writerMSS.mss != 0 {
		return mss
	}
	addr := l.conn.ID.Local.Addr()
	return min(mss, max(l.payloadWithin(minMTU(addr)-wire.HeaderSize(addr)), cc.Bytes(l.writerMSS.largest)))
}

func minMTU(addr netip.Addr) int {
	if addr.Is4() {
		return minMTU4
	}
	return minMTU6
}

// followWriter takes new data from the application, and sends no larger segments than it does.
func (l *leg) followWriter(p *wire.Packet) {
	if l.writerMSS.observe(p) {
		l.updateMSS()
	}
}

// observe takes a packet from the application, and reports whether mss has changed.
func (w *writerMSS) observe(p *wire.Packet) (changed bool) {
	const proof = 3 // full segments in a row
	payload := p.SegmentSize()
	w.largest = max(w.largest, int32(payload))
	if payload < minMTU4-wire.HeaderSize(p.Src.Addr())-wire.TimestampSize {
		return false
	}
	full := len(p.Payload) / payload
	if p.Has(wire.PSH|wire.FIN) && len(p.Payload) == payload {
		full = 0 // it may be all that there was to send
	}
	size := payload + p.OptionsSize()
	if size != w.size {
		w.size, w.run = size, 0
	}
	w.run = min(w.run+int32(full), proof)
	switch {
	case w.mss == 0: // too small a guess costs little, since the next larger segment mends it
		changed = w.run > 0
	case size < w.mss:
		changed = w.run == proof
	default:
		changed = size > w.mss
	}
	if changed {
		w.mss = size
	}
	return changed
}

// tooBig believes an ICMP error only if it quotes data in flight (RFC 5927).
func (l *leg) tooBig(now cc.Time, p *wire.Packet) {
	quoted := l.out.origin.offset(p.Seq, l.sender.Acknowledged())
	if quoted < l.sender.Acknowledged() || quoted >= l.sender.Sent() {
		l.engine.dropped[dropUnacceptable]++
		return
	}
	if mtu := max(p.MTU, minMTU(l.conn.ID.Local.Addr())); l.pathMTU.mtu == 0 || mtu < l.pathMTU.mtu {
		l.pathMTU = pathMTU{mtu, now}
		l.updateMSS()
	}
}

// agePathMTU tries the full size again once the ICMP error is old.
func (l *leg) agePathMTU() {
	if l.pathMTU.mtu != 0 && l.engine.now().Sub(l.pathMTU.at) >= pathMTULifetime {
		l.pathMTU = pathMTU{}
		l.updateMSS()
	}
}
