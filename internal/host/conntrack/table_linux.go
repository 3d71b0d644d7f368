package conntrack

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"os"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// beLiberal is IP_CT_TCP_FLAG_BE_LIBERAL. Linux sets it itself on a connection that it
// picks up midway or offloads, since it cannot follow their windows either.
const beLiberal = 0x08

// Table is the connection tracker of this network namespace. Its zero value is ready,
// and it is not safe for concurrent use.
type Table struct {
	// socket is opened late, since that loads kernel modules.
	socket *nl.SocketHandle
}

// ChecksWindows reports whether the tracker holds connections, and finds packets
// invalid that are outside their window.
func ChecksWindows() bool {
	count := setting("count")
	return count != "" && count != "0" && setting("tcp_be_liberal") == "0"
}

func setting(name string) string {
	value, _ := os.ReadFile("/proc/sys/net/netfilter/nf_conntrack_" + name)
	return string(bytes.TrimSpace(value))
}

// Relax leaves one TCP connection's windows for its ends to check. The addresses are
// those on the wire. A connection that is not tracked in the default zone is no error.
func (t *Table) Relax(local, remote netip.AddrPort) error {
	if t.socket == nil {
		socket, err := nl.Subscribe(unix.NETLINK_NETFILTER)
		if err != nil {
			return err
		}
		t.socket = &nl.SocketHandle{Socket: socket}
	}
	family, source, destination := uint8(unix.AF_INET6), nl.CTA_IP_V6_SRC, nl.CTA_IP_V6_DST
	if local.Addr().Is4() {
		family, source, destination = unix.AF_INET, nl.CTA_IP_V4_SRC, nl.CTA_IP_V4_DST
	}

	// An arriving packet matches one of an entry's two tuples, whatever the NAT and
	// whichever end connected, and the kernel looks up both.
	tuple := nl.NewRtAttr(unix.NLA_F_NESTED|nl.CTA_TUPLE_ORIG, nil)
	addresses := tuple.AddRtAttr(unix.NLA_F_NESTED|nl.CTA_TUPLE_IP, nil)
	addresses.AddRtAttr(source, remote.Addr().AsSlice())
	addresses.AddRtAttr(destination, local.Addr().AsSlice())
	ports := tuple.AddRtAttr(unix.NLA_F_NESTED|nl.CTA_TUPLE_PROTO, nil)
	ports.AddRtAttr(nl.CTA_PROTO_NUM, []byte{unix.IPPROTO_TCP})
	ports.AddRtAttr(nl.CTA_PROTO_SRC_PORT, binary.BigEndian.AppendUint16(nil, remote.Port()))
	ports.AddRtAttr(nl.CTA_PROTO_DST_PORT, binary.BigEndian.AppendUint16(nil, local.Port()))

	info := nl.NewRtAttr(unix.NLA_F_NESTED|nl.CTA_PROTOINFO, nil)
	tcp, flagsAndMask := info.AddRtAttr(unix.NLA_F_NESTED|nl.CTA_PROTOINFO_TCP, nil), []byte{beLiberal, beLiberal}
	tcp.AddRtAttr(nl.CTA_PROTOINFO_TCP_FLAGS_ORIGINAL, flagsAndMask)
	tcp.AddRtAttr(nl.CTA_PROTOINFO_TCP_FLAGS_REPLY, flagsAndMask)

	// Without NLM_F_CREATE, this only changes an entry.
	request := nl.NewNetlinkRequest(unix.NFNL_SUBSYS_CTNETLINK<<8|nl.IPCTNL_MSG_CT_NEW, unix.NLM_F_ACK)
	request.Sockets = map[int]*nl.SocketHandle{unix.NETLINK_NETFILTER: t.socket}
	request.AddData(&nl.Nfgenmsg{NfgenFamily: family, Version: nl.NFNETLINK_V0})
	request.AddData(tuple)
	request.AddData(info)
	if _, err := request.Execute(unix.NETLINK_NETFILTER, 0); !errors.Is(err, unix.ENOENT) {
		return err
	}
	return nil
}

// Close frees the table's socket. The entries stay as they are.
func (t *Table) Close() {
	if t.socket != nil {
		t.socket.Close()
	}
}
