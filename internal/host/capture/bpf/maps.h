// What the tc programs keep, and what they share with the proxy. A map whose
// max_entries is SET_BY_PROXY gets its size when it is loaded.
#pragma once

#include "parse.h"

#define SET_BY_PROXY 1

// The proxy writes to TRACE_DEVICE as it does to WAN_DEVICE.
enum device { LAN_DEVICE, WAN_DEVICE, TRACE_DEVICE, DEVICES };

// The kernel removes an entry with its device, and the devices die with the
// proxy. So programs that outlive it, as cls_bpf's do, pass everything.
struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP);
	__uint(max_entries, DEVICES);
	__uint(key_size, sizeof(__u32));
	__uint(value_size, sizeof(__u32));
} devices SEC(".maps");

// How to treat the packets of a hooked interface.
struct interface {
	// wan_ifindex is the interface itself, or the bridge that it is a port of.
	__u32 wan_ifindex;
	// On a port, only SYNs to this address are for the bridge's own host.
	__u8 bridge_address[ETH_ALEN];
	bool ethernet, up;
	// mistaken_for_ethernet is set if the interface has no link header, but some
	// kernels refuse to redirect a packet to it without one.
	bool mistaken_for_ethernet;
	// taken_at_ports is set on a bridge whose arrivals are captured beneath it.
	bool taken_at_ports;
	// obstructed sends new connections direct.
	bool obstructed;
	// decrypts is set on an IPsec interface, whose policies have been checked.
	bool decrypts;
	// offers_first is set if no other BPF program is on the egress hook.
	bool offers_first;
	// pursued is set on an interface that is hooked only for flows that moved to it.
	bool pursued;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, SET_BY_PROXY);
	__type(key, __u32);
	__type(value, struct interface);
} interfaces SEC(".maps");

// The lists of remote prefixes: all that have a route, and those whose SYNs the
// proxy wants to see.
enum prefix_list { ROUTED, OFFERED };

struct prefix {
	__u32 length, list;
	struct address address;
};

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, SET_BY_PROXY);
	__type(key, struct prefix);
	__type(value, __u8);
} prefixes SEC(".maps");

// How a flow's packets last crossed an interface in one direction. The proxy's
// packets cross it the same way, so they follow every routing rule, and
// firewalls see no change.
struct crossing {
	__u32 ifindex, mark, priority;
	__u16 packet_type, addresses_known;
	__u8 addresses[2 * ETH_ALEN];
};

struct path {
	struct crossing out, in;
	// The proxy's packets carry own_hash, a random number, as their flow hash.
	// That tells them from the ends' wherever redirects have taken them, and
	// uses no field that belongs to others, as skb->mark does.
	// It changes with the application's own, which a kernel picks anew after a timeout
	// to leave a dead member of a bond or an ECMP group. Packets that are still in a
	// queue then carry former_hash.
	__u32 own_hash, former_hash, application_hash;
	// ticket is the flow's element of debtors.
	__u32 ticket;
	// The SYN's sequence number, and how many SYNs and SYN-ACKs were captured.
	__be32 isn;
	__u8 syns, syn_acks;
	// bypassed is set once a copy of the SYN has gone direct, and synchronized
	// once a segment that follows the handshake has been captured.
	bool bypassed, synchronized;
};

// Connections that the proxy does not carry, but may have packets of: their SYN was
// shown to it, or it has just released them.
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, SET_BY_PROXY);
	__type(key, struct flow_key);
	__type(value, struct path);
} offers SEC(".maps");

// Connections that the proxy has claimed.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, SET_BY_PROXY);
	__type(key, struct flow_key);
	__type(value, struct path);
} flows SEC(".maps");

// Services whose SYNs the proxy wants to see, until a time. A key has no local
// address, and no port for the end that connects.
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, SET_BY_PROXY);
	__type(key, struct flow_key);
	__type(value, __u64);
} services SEC(".maps");

struct watched_end {
	// burst_bytes have passed since burst_start, which is less than a round trip ago.
	__u64 burst_start;
	__u32 burst_bytes;
	// header is that of its SYN or SYN-ACK.
	__u8 header[TCP_HEADER_ROOM];
	bool finished;
};

// A connection that the kernel carries. Times are nanoseconds of CLOCK_MONOTONIC.
struct watch {
	struct watched_end local, remote;
	__u64 opened_at, answered_at, rtt;
	// The proxy is told nothing of the flow before quiet_until.
	__u64 quiet_until;
	__be32 isn;
	__u32 ifindex;
	// too_short is set once it has carried bulk, if its path is too short to gain.
	bool inbound, too_short;
	// The rest is written only by the proxy. With restored set, local.header holds
	// what it knows of the options, in place of the two headers. With eager set,
	// any packet counts as bulk. setbacks counts the joins that failed.
	bool restored, eager;
	__u8 setbacks;
};

// Connections whose handshake is under way. A flood of SYNs pushes out only these.
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, SET_BY_PROXY);
	__type(key, struct flow_key);
	__type(value, struct watch);
} openings SEC(".maps");

// Connections whose handshake was seen whole. The proxy sweeps out those that end unseen.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, SET_BY_PROXY);
	__type(key, struct flow_key);
	__type(value, struct watch);
} watched SEC(".maps");

// The keys of watched connections that carry bulk, on their way to the proxy.
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 16);
} alerts SEC(".maps");

// How many queues each device has. One loop of the proxy reads each pair.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} queue_count SEC(".maps");

#define MAX_QUEUES 64

// A loop's hold on its flows lasts only while it reads their packets. It maps
// this into its memory, and clears both fields at every turn.
struct lease {
	// waiting_since is when a packet was first given to it after that.
	__u64 waiting_since;
	// lapsed is set once a packet has gone direct because it did not answer.
	__u64 lapsed;
	__u64 rest_of_cache_line[6];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, MAX_QUEUES);
	__type(key, __u32);
	__type(value, struct lease);
} lease SEC(".maps");

// Whether the proxy holds bytes that it has acknowledged on a flow. It maps this too.
// Such a flow cannot go on direct, and trying could upset a connection tracker.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, SET_BY_PROXY);
	__type(key, __u32);
	__type(value, __u64);
} debtors SEC(".maps");

struct fragment_key {
	struct address local, remote;
	__u32 id;
};

// Packets of claimed flows whose first fragment has passed and last has not, with
// the queue that the first went to.
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, SET_BY_PROXY);
	__type(key, struct fragment_key);
	__type(value, __u32);
} fragments SEC(".maps");

struct counters {
	// Connections to a routed prefix that went direct.
	__u64 obstructed, ipsec, asymmetric, unanswered, no_room, short_path;
	// Connections of any kind for which the map of watched ones had no room.
	__u64 unwatched;
	// Packets from the proxy that were lost.
	__u64 malformed, no_flow, no_interface, no_headroom;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct counters);
} counters SEC(".maps");

// Without CAP_PERFMON, the verifier of Linux 6.1 refuses a narrow store to a
// stack slot that holds a known number. So all that has fields, or whose address
// goes to a helper, lives here. A tc program runs to its end on one CPU.
struct scratch {
	struct packet packet;
	struct path path;
	struct watch watch;
	struct flow_key service;
	struct prefix peer;
	struct fragment_key fragment;
	struct bpf_xfrm_state xfrm_state;
	struct ethhdr ethernet __attribute__((aligned(4)));
	__u32 index;
	// queue is the one that the packet's flow belongs to.
	__u32 queue;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__uint(key_size, sizeof(__u32));
	__uint(value_size, sizeof(struct scratch));
} scratches SEC(".maps");

// only_element returns this CPU's value in an array of one.
static __always_inline void *only_element(void *map)
{
	__u64 zero = 0; // a whole stack slot

	return bpf_map_lookup_elem(map, &zero);
}

#define COUNT(field)                                             \
	do {                                                     \
		struct counters *mine = only_element(&counters); \
		if (mine)                                        \
			mine->field++;                           \
	} while (0)

// device_index returns zero once the proxy has gone.
static __always_inline __u32 device_index(struct scratch *s, enum device device)
{
	__u32 *ifindex;

	s->index = device;
	ifindex = bpf_map_lookup_elem(&devices, &s->index);
	return ifindex ? *ifindex : 0;
}

static __always_inline struct interface *find_interface(struct scratch *s, __u32 ifindex)
{
	s->index = ifindex;
	return bpf_map_lookup_elem(&interfaces, &s->index);
}

static __always_inline bool is_routed(struct scratch *s, enum prefix_list list)
{
	s->peer.length = 8 * (sizeof(s->peer) - sizeof(s->peer.length));
	s->peer.list = list;
	s->peer.address = s->packet.key.remote;
	return bpf_map_lookup_elem(&prefixes, &s->peer);
}
