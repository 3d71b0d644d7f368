//go:build ignore

// A bump in the wire. The hooks on a WAN interface turn a proxied flow's
// packets aside into two TUN devices, and the hooks on those put the proxy's
// packets where the originals would have gone:
//
//	interface egress  -> LAN device       LAN device -> interface ingress
//	interface ingress -> WAN device       WAN device -> interface egress

#include "parse.h"

#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

// PASS leaves a packet to the next program, under tcx and cls_bpf alike.
#define PASS TC_ACT_UNSPEC

// REINJECTED marks our own packet on its way to an interface's ingress, where
// it is cleared. It rides in tc_index because skb->mark belongs to others.
#define REINJECTED 0x4c48

enum device { LAN_DEVICE, WAN_DEVICE };

// How a flow's packets last crossed an interface in one direction. The proxy's
// packets cross it the same way, so they follow every routing rule, and
// firewalls see no change.
struct crossing {
	__u32 ifindex, mark, priority;
	__u16 ethernet, addresses_known;
	__u8 addresses[2 * ETH_ALEN];
};

struct path {
	struct crossing out, in;
	// The SYN's sequence number, and whether a copy of it has gone direct.
	__be32 isn;
	__u32 bypassed;
};

struct prefix {
	__u32 length;
	struct address address;
};

struct fragment_key {
	struct address local, remote;
	__u32 id;
};

// The kernel removes an entry with its device, and the devices die with the
// proxy. So programs that outlive it, as cls_bpf's do, pass everything.
struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP);
	__uint(max_entries, 2);
	__uint(key_size, sizeof(__u32));
	__uint(value_size, sizeof(__u32));
} devices SEC(".maps");

// Remote prefixes whose SYNs the proxy wants to see.
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 20);
	__type(key, struct prefix);
	__type(value, __u8);
} prefixes SEC(".maps");

// Connections whose SYN was shown to the proxy, and that it has not claimed.
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 16384);
	__type(key, struct flow_key);
	__type(value, struct path);
} offers SEC(".maps");

// Connections that the proxy has claimed. It sets the size.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1);
	__type(key, struct flow_key);
	__type(value, struct path);
} flows SEC(".maps");

// Packets of claimed flows whose first fragment has passed and last has not.
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 1024);
	__type(key, struct fragment_key);
	__type(value, __u8);
} fragments SEC(".maps");

static __always_inline __u32 device_index(__u32 device)
{
	__u32 *ifindex = bpf_map_lookup_elem(&devices, &device);

	return ifindex ? *ifindex : 0;
}

static __always_inline void record(struct __sk_buff *skb, bool outbound, bool ethernet, struct path *path)
{
	struct crossing *c = outbound ? &path->out : &path->in;
	__u8 addresses[sizeof(c->addresses)] __attribute__((aligned(4))) = {};

	c->ifindex = skb->ifindex;
	c->mark = skb->mark;
	c->priority = skb->priority;
	c->ethernet = ethernet;
	if (ethernet && !bpf_skb_load_bytes(skb, 0, addresses, sizeof(addresses))) {
		__builtin_memcpy(c->addresses, addresses, sizeof(addresses));
		c->addresses_known = true;
	}
}

// offer reports whether to show the proxy a SYN. It sees each only once: if it
// declined the first copy, or is too stuck to answer, the rest go direct.
static __always_inline bool offer(struct __sk_buff *skb, bool outbound, bool ethernet, struct packet *p)
{
	struct prefix peer = { 8 * sizeof(struct address), p->key.remote };
	struct path fresh = { .isn = p->seq }, *earlier;

	if (!bpf_map_lookup_elem(&prefixes, &peer))
		return false;
	earlier = bpf_map_lookup_elem(&offers, &p->key);
	if (earlier && earlier->isn == p->seq) {
		earlier->bypassed = true;
		return false;
	}
	fresh.out.ifindex = fresh.in.ifindex = skb->ifindex;
	fresh.out.ethernet = fresh.in.ethernet = ethernet;
	record(skb, outbound, ethernet, &fresh);
	return !bpf_map_update_elem(&offers, &p->key, &fresh, BPF_ANY);
}

// follow_fragment sends a packet's later fragments where its first one went.
static __always_inline bool follow_fragment(enum kind kind, struct packet *p)
{
	struct fragment_key key = { p->key.local, p->key.remote, p->fragment_id };
	__u8 present = 1;

	if (kind == LATER_FRAGMENT)
		return bpf_map_lookup_elem(&fragments, &key);
	if (kind == LAST_FRAGMENT)
		return !bpf_map_delete_elem(&fragments, &key);
	if (bpf_map_lookup_elem(&flows, &p->key))
		return !bpf_map_update_elem(&fragments, &key, &present, BPF_ANY);
	bpf_map_delete_elem(&fragments, &key);
	return false;
}

static __always_inline int capture(struct __sk_buff *skb, bool outbound, bool ethernet)
{
	__u32 device = device_index(outbound ? LAN_DEVICE : WAN_DEVICE);
	struct packet p = {};
	struct path *path;
	enum kind kind;

	// A tagged packet belongs to a VLAN interface above this one.
	if (!device || skb->vlan_present)
		return PASS;
	kind = parse(skb, ethernet ? ETH_HLEN : 0, outbound, &p);
	if (kind == OTHER)
		return PASS;
	if (kind >= FIRST_FRAGMENT)
		return follow_fragment(kind, &p) ? bpf_redirect(device, 0) : PASS;

	path = bpf_map_lookup_elem(&flows, &p.key);
	if (!path && !(kind == OPENING_SYN && offer(skb, outbound, ethernet, &p)))
		return PASS;
	if (path && kind != TOO_BIG)
		record(skb, outbound, ethernet, path);
	return bpf_redirect(device, 0);
}

static __always_inline int egress(struct __sk_buff *skb, bool ethernet)
{
	if (skb->ingress_ifindex && skb->ingress_ifindex == device_index(WAN_DEVICE))
		return PASS;
	return capture(skb, true, ethernet);
}

static __always_inline int ingress(struct __sk_buff *skb, bool ethernet)
{
	if (skb->tc_index == REINJECTED) {
		skb->tc_index = 0;
		bpf_skb_change_type(skb, PACKET_HOST);
		return PASS;
	}
	return skb->pkt_type == PACKET_HOST ? capture(skb, false, ethernet) : PASS;
}

// reinject sends a packet from the proxy across the flow's interface.
static __always_inline int reinject(struct __sk_buff *skb, bool outbound)
{
	struct ethhdr eth __attribute__((aligned(4))) = { .h_proto = skb->protocol };
	struct packet p = {};
	struct crossing c;
	struct path *path;

	if (parse(skb, 0, outbound, &p) == OTHER)
		return TC_ACT_SHOT;
	path = bpf_map_lookup_elem(&flows, &p.key);
	if (!path)
		path = bpf_map_lookup_elem(&offers, &p.key); // a declined SYN
	if (!path)
		return TC_ACT_SHOT;

	c = outbound ? path->out : path->in;
	skb->mark = c.mark;
	skb->priority = c.priority;
	__builtin_memcpy(&eth, c.addresses, sizeof(c.addresses));
	if (c.ethernet && (bpf_skb_change_head(skb, sizeof(eth), 0) || bpf_skb_store_bytes(skb, 0, &eth, sizeof(eth), 0)))
		return TC_ACT_SHOT;
	if (!outbound) {
		skb->tc_index = REINJECTED;
		return bpf_redirect(c.ifindex, BPF_F_INGRESS);
	}
	// Only an orphan has no next hop on record. Routing it again is second best:
	// the rules no longer see its arrival interface or its address before NAT.
	if (c.ethernet && !c.addresses_known)
		return bpf_redirect_neigh(c.ifindex, 0, 0, 0);
	return bpf_redirect(c.ifindex, 0);
}

SEC("tc") int ethernet_egress(struct __sk_buff *skb) { return egress(skb, true); }
SEC("tc") int ethernet_ingress(struct __sk_buff *skb) { return ingress(skb, true); }
SEC("tc") int bare_egress(struct __sk_buff *skb) { return egress(skb, false); }
SEC("tc") int bare_ingress(struct __sk_buff *skb) { return ingress(skb, false); }
SEC("tc") int from_lan_device(struct __sk_buff *skb) { return reinject(skb, false); }
SEC("tc") int from_wan_device(struct __sk_buff *skb) { return reinject(skb, true); }

char LICENSE[] SEC("license") = "Apache-2.0";
