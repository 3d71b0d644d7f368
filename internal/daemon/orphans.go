package daemon

import (
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

type socketEnds struct{ local, remote netip.AddrPort }

// orphans returns the unacknowledged payload of each TCP socket that no process holds any more.
func (p Pod) orphans() map[socketEnds]int64 {
	// In FIN-WAIT-1, LAST-ACK and CLOSING the queue ends in a FIN, which counts as a byte.
	finQueued := []string{"04", "09", "0B"}
	const local, remote, state, queues, inode = 1, 2, 3, 4, 9
	orphans := map[socketEnds]int64{}
	for _, table := range []string{"tcp", "tcp6"} {
		text, _ := os.ReadFile(filepath.Join(p.NetDir, table)) // A kernel may lack IPv6.
		for line := range strings.Lines(string(text)) {
			columns := strings.Fields(line)
			if len(columns) <= inode || columns[inode] != "0" || !slices.Contains(finQueued, columns[state]) {
				continue
			}
			sendQueue, _, _ := strings.Cut(columns[queues], ":")
			if queued, err := strconv.ParseInt(sendQueue, 16, 64); err == nil && queued > 1 {
				orphans[socketEnds{parseSocketEnd(columns[local]), parseSocketEnd(columns[remote])}] = queued - 1
			}
		}
	}
	return orphans
}

// socketAborts counts the connections that the kernel has given up. It has less
// patience with an orphan than with a socket that is still held.
func (p Pod) socketAborts() (aborts int64) {
	text, _ := os.ReadFile(filepath.Join(p.NetDir, "netstat"))
	var names []string
	for line := range strings.Lines(string(text)) { // A line of names comes before each line of values.
		columns := strings.Fields(line)
		for i, name := range names[:min(len(names), len(columns))] {
			if name == "TCPAbortOnTimeout" || name == "TCPAbortOnMemory" {
				count, _ := strconv.ParseInt(columns[i], 10, 64)
				aborts += count
			}
		}
		names = columns
	}
	return aborts
}

// parseSocketEnd reads an address, which the kernel prints as words of the host's byte order, and a port.
func parseSocketEnd(text string) netip.AddrPort {
	addressText, portText, _ := strings.Cut(text, ":")
	address, _ := hex.DecodeString(addressText)
	for i := 0; i+4 <= len(address); i += 4 {
		binary.NativeEndian.PutUint32(address[i:], binary.BigEndian.Uint32(address[i:]))
	}
	addr, _ := netip.AddrFromSlice(address)
	port, _ := strconv.ParseUint(portText, 16, 16)
	return netip.AddrPortFrom(addr.Unmap(), uint16(port))
}
