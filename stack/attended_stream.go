package stack

import (
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/seqnum"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// flightSpan is the precision with which the times of transmissions are kept.
const flightSpan = time.Millisecond

// attendedStream is one direction of an attended connection.
type attendedStream struct {
	// What its writer's packets have shown. It has got as far as written, and sndNxt
	// is as far as either end says that it has.
	writerHeard, finished bool
	written, sndNxt       seqnum.Value
	tsVal                 uint32
	marking               wire.Marking
	// Nothing past firstSeq or firstTSVal can have gone direct.
	firstSeq   seqnum.Value
	firstTSVal uint32

	// What its reader's packets have shown. waitingSince is when it last had all,
	// or last acknowledged more. arrived is the furthest that it has anything, holes or not.
	readerHeard                bool
	sndUna, arrived, windowEnd seqnum.Value
	waitingSince               cc.Time
	// No window past firstWindowEnd can have gone direct.
	firstWindowEnd seqnum.Value

	// copied holds the stream from some point on, and flights when that was sent.
	origin  origin
	copied  byteQueue
	flights []sender.Flight
	// rtt is that of the latest flight to be acknowledged.
	rtt time.Duration
}

// observeAck takes a segment from the stream's reader, and reports whether it acknowledges more.
func (s *attendedStream) observeAck(now cc.Time, seg *wire.Segment, scale uint8) (advanced bool) {
	if s.readerHeard && seg.Ack.LessThan(s.sndUna) {
		return false
	}
	if advanced = !s.readerHeard || s.sndUna.LessThan(seg.Ack); advanced || seg.Window == 0 {
		s.waitingSince = now
	}
	if s.windowEnd = seg.Ack.Add(seqnum.Size(seg.Window) << scale); !s.readerHeard {
		s.firstWindowEnd, s.arrived = s.windowEnd, seg.Ack
	}
	s.readerHeard, s.sndUna, s.arrived = true, seg.Ack, later(s.arrived, seg.Ack)
	for _, block := range seg.SACK() {
		s.arrived = later(s.arrived, block.End)
	}
	if s.writerHeard {
		if sentAt := s.dropAcknowledged(); sentAt != never {
			s.rtt = now.Sub(sentAt)
		}
	}
	return advanced
}

// observeData takes a segment from the stream's writer.
func (s *attendedStream) observeData(now cc.Time, seg *wire.Segment) {
	if !s.writerHeard {
		s.writerHeard, s.written, s.sndNxt, s.tsVal = true, seg.Seq, seg.Seq, seg.TSVal
		s.firstSeq, s.firstTSVal = seg.Seq, seg.TSVal
		s.restartCopy(seg.Seq)
	}
	// A stray segment, which the reader will drop, must not choose what we send later.
	if plausible := seg.Seq == s.sndNxt || s.readerHeard && seg.Seq.InRange(s.sndUna, s.windowEnd); plausible {
		if s.marking = seg.Marking; seg.Timestamped && int32(seg.TSVal-s.tsVal) > 0 {
			s.tsVal = seg.TSVal
		}
	}
	if !s.awaitsAck() {
		s.waitingSince = now
	}
	// The copy has no holes, so after one it begins again with the next new data.
	if len(seg.Payload) > 0 && s.copyEnd().LessThan(seg.Seq) && s.sndNxt.LessThanEq(seg.Seq) {
		s.restartCopy(seg.Seq)
	}
	end := seg.Seq.Add(seqnum.Size(len(seg.Payload)))
	if seg.Has(wire.FIN) {
		end, s.finished = end+1, true
	}
	s.written = later(s.written, end)
	s.sndNxt = later(s.sndNxt, end)
	known, b := int(int32(s.copyEnd()-seg.Seq)), s.copied.budget
	affordable := b.roomy() && b.share(s.copied.len()) >= cc.Bytes(len(seg.Payload))
	if known >= 0 && known < len(seg.Payload) && !seg.Has(wire.URG) && affordable {
		_, _ = s.copied.Write(seg.Payload[known:])
		s.noteFlight(now)
	}
	if s.readerHeard {
		s.dropAcknowledged()
	}
}

func later(a, b seqnum.Value) seqnum.Value {
	if a.LessThan(b) {
		return b
	}
	return a
}

func (s *attendedStream) copyStart() seqnum.Value { return s.origin.number(sender.Seq(s.copied.start)) }
func (s *attendedStream) copyEnd() seqnum.Value   { return s.origin.number(sender.Seq(s.copied.end)) }

// restartCopy drops the copy, and begins another at a sequence number.
func (s *attendedStream) restartCopy(at seqnum.Value) {
	s.copied.restart(0)
	s.origin, s.flights = origin(at), nil
}

func (s *attendedStream) noteFlight(now cc.Time) {
	if last := len(s.flights) - 1; last >= 0 && (now.Sub(s.flights[last].SentAt) < flightSpan || s.crowded()) {
		s.flights[last].End = sender.Seq(s.copied.end)
	} else {
		s.flights = append(s.flights, sender.Flight{End: sender.Seq(s.copied.end), SentAt: now})
	}
}

// crowded reports whether the flights take more memory than flowOverhead and the
// blocks of the copy leave room for.
func (s *attendedStream) crowded() bool { return len(s.flights) >= 64+int(s.copied.len()>>10) }

// dropAcknowledged frees what the reader has, and returns when the latest flight that this
// completes was sent, if any. Both ends must have been heard.
func (s *attendedStream) dropAcknowledged() (sentAt cc.Time) {
	s.sndNxt = later(s.sndNxt, s.arrived) // the writer may be resending, and have got further before we came
	if s.copyEnd().LessThan(s.sndUna) {
		s.restartCopy(s.sndUna)
	}
	acknowledged := s.origin.offset(s.sndUna, sender.Seq(s.copied.start))
	s.copied.discard(cc.Bytes(acknowledged))
	for len(s.flights) > 0 && s.flights[0].End <= acknowledged {
		sentAt, s.flights = s.flights[0].SentAt, s.flights[1:]
	}
	return sentAt
}

// awaitsAck reports whether the writer has sent more than the reader is known to have.
func (s *attendedStream) awaitsAck() bool {
	if !s.readerHeard {
		return s.sndNxt != s.copyStart()
	}
	return s.sndUna.LessThan(s.sndNxt)
}

// covered reports whether the copy holds all that is in flight. Both ends must agree on
// how much that is, since either's word may have been a stray segment.
func (s *attendedStream) covered() bool {
	return s.writerHeard && s.readerHeard && s.copyStart() == s.sndUna && s.copyEnd() == s.sndNxt && s.written == s.sndNxt
}
