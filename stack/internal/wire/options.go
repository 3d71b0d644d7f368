package wire

import (
	"encoding/binary"

	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/seqnum"
)

// TimestampSize is the room that the timestamp option takes in every segment.
const TimestampSize = 12

// MaxWindowScale is the largest that RFC 7323 allows.
const MaxWindowScale = header.MaxWndScale

// Block is a SACK block.
type Block = header.SACKBlock

// Options are a segment's TCP options.
type Options struct {
	// MSS is zero if the option is absent.
	MSS           uint16
	WindowScale   uint8
	Scales        bool
	SACKPermitted bool

	Timestamped  bool
	TSVal, TSEcr uint32

	blocks     [header.TCPMaxSACKBlocks]Block
	blockCount int

	// Foreign is set by any other TCP option, such as TCP-MD5, TCP-AO, MPTCP or
	// Fast Open, by a malformed one, and by IP options.
	Foreign bool
}

// SACK returns the SACK blocks.
func (o *Options) SACK() []Block { return o.blocks[:o.blockCount] }

// OptionsSize returns the room that the timestamps and SACK blocks take, with their padding.
func (o *Options) OptionsSize() (size int) {
	if o.Timestamped {
		size = TimestampSize
	}
	if o.blockCount > 0 {
		size += 4 + 8*o.blockCount
	}
	return size
}

// ClearSACK removes the SACK blocks.
func (o *Options) ClearSACK() { o.blockCount = 0 }

// PrependSACK puts b first, and drops the last block if there is no room.
func (o *Options) PrependSACK(b Block) {
	room := len(o.blocks)
	if o.Timestamped {
		room--
	}
	o.blockCount = min(o.blockCount+1, room)
	copy(o.blocks[1:], o.blocks[:])
	o.blocks[0] = b
}

// ReportDuplicate puts b first as a D-SACK. A block that contains it must come
// next, or b would read as news (RFC 2883, 4).
func (o *Options) ReportDuplicate(b Block) {
	for i, held := range o.SACK() {
		if held.Contains(b) {
			copy(o.blocks[1:i+1], o.blocks[:i])
			o.blocks[0] = held
		}
	}
	o.PrependSACK(b)
}

// parse keeps what precedes a malformed option, as Linux does.
func (o *Options) parse(b []byte) {
	for len(b) > 0 && b[0] != header.TCPOptionEOL {
		if b[0] == header.TCPOptionNOP {
			b = b[1:]
			continue
		}
		if len(b) < 2 || b[1] < 2 || int(b[1]) > len(b) {
			o.Foreign = true
			return
		}
		o.parseOne(b[0], b[2:b[1]])
		b = b[b[1]:]
	}
}

func (o *Options) parseOne(kind byte, value []byte) {
	const blockSize = 8
	switch n := len(value); {
	case kind == header.TCPOptionMSS && n == 2:
		o.MSS = binary.BigEndian.Uint16(value)
	case kind == header.TCPOptionWS && n == 1:
		o.Scales, o.WindowScale = true, min(value[0], MaxWindowScale)
	case kind == header.TCPOptionSACKPermitted && n == 0:
		o.SACKPermitted = true
	case kind == header.TCPOptionTS && n == 8:
		o.Timestamped = true
		o.TSVal, o.TSEcr = binary.BigEndian.Uint32(value), binary.BigEndian.Uint32(value[4:])
	case kind == header.TCPOptionSACK && n%blockSize == 0:
		for o.blockCount = 0; len(value) > 0; value = value[blockSize:] {
			o.blocks[o.blockCount] = Block{
				Start: seqnum.Value(binary.BigEndian.Uint32(value)),
				End:   seqnum.Value(binary.BigEndian.Uint32(value[4:])),
			}
			o.blockCount++
		}
	default:
		o.Foreign = true
	}
}

// appendTo lays the options out as Linux does, since middleboxes expect that.
func (o *Options) appendTo(b []byte) []byte {
	const nop = header.TCPOptionNOP
	if o.MSS != 0 {
		b = binary.BigEndian.AppendUint16(append(b, header.TCPOptionMSS, 4), o.MSS)
	}
	switch {
	case o.Timestamped && o.SACKPermitted:
		b = append(b, header.TCPOptionSACKPermitted, 2)
	case o.Timestamped:
		b = append(b, nop, nop)
	case o.SACKPermitted:
		b = append(b, nop, nop, header.TCPOptionSACKPermitted, 2)
	}
	if o.Timestamped {
		b = binary.BigEndian.AppendUint32(append(b, header.TCPOptionTS, 10), o.TSVal)
		b = binary.BigEndian.AppendUint32(b, o.TSEcr)
	}
	if o.Scales {
		b = append(b, nop, header.TCPOptionWS, 3, o.WindowScale)
	}
	if o.blockCount > 0 {
		b = append(b, nop, nop, header.TCPOptionSACK, byte(2+8*o.blockCount))
		for _, block := range o.SACK() {
			b = binary.BigEndian.AppendUint32(b, uint32(block.Start))
			b = binary.BigEndian.AppendUint32(b, uint32(block.End))
		}
	}
	return b
}
