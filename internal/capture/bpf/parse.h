// Finds the TCP connection that a packet belongs to.
//
// Without CAP_PERFMON the verifier refuses variable packet-pointer arithmetic,
// so every header is copied out with bpf_skb_load_bytes.
#pragma once

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// An IPv4 address is the first word; the rest are zero.
struct address {
	__u32 version;
	__u8 bytes[16];
};

struct flow_key {
	struct address local, remote;
	__be16 local_port, remote_port;
};

enum kind {
	OTHER,
	SEGMENT,
	OPENING_SYN,
	TOO_BIG,
	FIRST_FRAGMENT,
	LATER_FRAGMENT,
	LAST_FRAGMENT,
};

struct packet {
	struct flow_key key;
	__be32 seq;
	__u32 fragment_id;
};

struct tcp_start {
	__be16 source, dest;
	__be32 seq;
};

struct fragment_header {
	__u8 nexthdr, reserved;
	__be16 frag_off;
	__be32 id;
};

enum {
	TCP_FLAGS_OFFSET = 13,
	TCP_FIN = 0x01,
	TCP_SYN = 0x02,
	TCP_RST = 0x04,
	TCP_ACK = 0x10,

	ICMP_SIZE = 8,
	ICMP_UNREACHABLE = 3,
	ICMP_FRAGMENTATION_NEEDED = 4,
	ICMPV6_TOO_BIG = 2,

	IPV4_MORE_FRAGMENTS = 0x2000,
	IPV4_FRAGMENT_OFFSET = 0x1fff,
	IPV6_MORE_FRAGMENTS = 0x0001,
	IPV6_FRAGMENT_OFFSET = 0xfff8,
};

// What an IP header says of the bytes after it.
struct network {
	__u32 next; // their offset
	__u8 protocol;
	bool more_fragments, later_fragment;
};

static __always_inline bool parse_network(struct __sk_buff *skb, __u32 offset, bool outbound,
					  struct packet *p, struct network *n)
{
	struct address *src = outbound ? &p->key.local : &p->key.remote;
	struct address *dst = outbound ? &p->key.remote : &p->key.local;

	if (skb->protocol == bpf_htons(ETH_P_IP)) {
		struct iphdr ip = {};

		if (bpf_skb_load_bytes(skb, offset, &ip, sizeof(ip)) || ip.ihl < 5)
			return false;
		src->version = dst->version = 4;
		__builtin_memcpy(src->bytes, &ip.saddr, 4);
		__builtin_memcpy(dst->bytes, &ip.daddr, 4);
		p->fragment_id = ip.id;
		n->next = offset + ip.ihl * 4;
		n->protocol = ip.protocol;
		n->more_fragments = ip.frag_off & bpf_htons(IPV4_MORE_FRAGMENTS);
		n->later_fragment = ip.frag_off & bpf_htons(IPV4_FRAGMENT_OFFSET);
		return true;
	}
	if (skb->protocol == bpf_htons(ETH_P_IPV6)) {
		struct ipv6hdr ip = {};
		struct fragment_header fragment = {};

		if (bpf_skb_load_bytes(skb, offset, &ip, sizeof(ip)))
			return false;
		src->version = dst->version = 6;
		__builtin_memcpy(src->bytes, &ip.saddr, 16);
		__builtin_memcpy(dst->bytes, &ip.daddr, 16);
		n->next = offset + sizeof(ip);
		n->protocol = ip.nexthdr;
		if (ip.nexthdr != IPPROTO_FRAGMENT)
			return true;
		if (bpf_skb_load_bytes(skb, n->next, &fragment, sizeof(fragment)))
			return false;
		p->fragment_id = fragment.id;
		n->next += sizeof(fragment);
		n->protocol = fragment.nexthdr;
		n->more_fragments = fragment.frag_off & bpf_htons(IPV6_MORE_FRAGMENTS);
		n->later_fragment = fragment.frag_off & bpf_htons(IPV6_FRAGMENT_OFFSET);
		return true;
	}
	return false;
}

static __always_inline bool parse_ports(struct __sk_buff *skb, __u32 offset, bool outbound, struct packet *p)
{
	struct tcp_start tcp = {};

	if (bpf_skb_load_bytes(skb, offset, &tcp, sizeof(tcp)))
		return false;
	p->key.local_port = outbound ? tcp.source : tcp.dest;
	p->key.remote_port = outbound ? tcp.dest : tcp.source;
	p->seq = tcp.seq;
	return true;
}

// The packet that an ICMP error quotes was travelling the other way.
static __always_inline enum kind parse_icmp(struct __sk_buff *skb, const struct network *n, bool outbound,
					    struct packet *p)
{
	struct network quoted = {};
	__u8 type[2] = {};

	if (n->later_fragment || n->more_fragments || bpf_skb_load_bytes(skb, n->next, type, sizeof(type)))
		return OTHER;
	if (n->protocol == IPPROTO_ICMP ? type[0] != ICMP_UNREACHABLE || type[1] != ICMP_FRAGMENTATION_NEEDED :
					  type[0] != ICMPV6_TOO_BIG)
		return OTHER;
	if (!parse_network(skb, n->next + ICMP_SIZE, !outbound, p, &quoted) || quoted.protocol != IPPROTO_TCP)
		return OTHER;
	return parse_ports(skb, quoted.next, !outbound, p) ? TOO_BIG : OTHER;
}

// parse fills p, which must be zero, from the IP packet at offset. A fragment
// after the first leaves the ports zero.
static __always_inline enum kind parse(struct __sk_buff *skb, __u32 offset, bool outbound, struct packet *p)
{
	struct network n = {};
	__u8 flags = 0;

	if (!parse_network(skb, offset, outbound, p, &n))
		return OTHER;
	if (n.protocol == IPPROTO_ICMP || n.protocol == IPPROTO_ICMPV6)
		return parse_icmp(skb, &n, outbound, p);
	if (n.protocol != IPPROTO_TCP)
		return OTHER;
	if (n.later_fragment)
		return n.more_fragments ? LATER_FRAGMENT : LAST_FRAGMENT;
	if (!parse_ports(skb, n.next, outbound, p))
		return OTHER;
	if (n.more_fragments)
		return FIRST_FRAGMENT;
	if (bpf_skb_load_bytes(skb, n.next + TCP_FLAGS_OFFSET, &flags, sizeof(flags)))
		return OTHER;
	return (flags & (TCP_SYN | TCP_ACK | TCP_RST | TCP_FIN)) == TCP_SYN ? OPENING_SYN : SEGMENT;
}
