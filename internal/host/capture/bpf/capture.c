//go:build ignore

// A bump in the wire. The hooks on a WAN interface turn a proxied flow's
// packets aside into two TUN devices, and the hooks on those put the proxy's
// packets where the originals would have gone:
//
//	interface egress  -> LAN device       LAN device -> interface ingress
//	interface ingress -> WAN device       WAN device -> interface egress
//
// Without CAP_PERFMON the verifier also follows branches that only speculation
// takes. So test a pointer for NULL in one place, and run `make test-kernels`.

#include "queue.h"
#include "watch.h"

#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

// PASS leaves a packet to the next program, under tcx and cls_bpf alike.
#define PASS TC_ACT_UNSPEC

// Where on a WAN interface a program stands among other people's.
//
// A claimed flow's packets are taken first, so that no program can hide them by
// ending the chain. An outbound SYN is taken last, after any NAT that the others
// do, since its answer must be recognized on the wire.
enum post { INGRESS_FIRST, EGRESS_FIRST, EGRESS_LAST };

enum {
	VLAN_ID_MASK = 0xfff,
	// A handshake that repeats itself more often than this may be failing because
	// of us, and goes on direct. One lost SYN-ACK can cause two more.
	MAX_SYNS = 2,
	MAX_SYN_ACKS = 5,
};

// A tagged packet belongs to a VLAN interface above this one, unless its tag
// gives only a priority.
static __always_inline bool belongs_to_vlan(struct __sk_buff *skb)
{
	return skb->vlan_present && skb->vlan_tci & VLAN_ID_MASK;
}

static __always_inline int divert(struct __sk_buff *skb, struct scratch *s, __u32 device)
{
	skb->queue_mapping = s->queue; // for the device's steering program
	if (skb->vlan_present)
		bpf_skb_vlan_pop(skb); // or the TUN device would write it into the IP header
	return bpf_redirect(device, 0);
}

static __always_inline void record(struct __sk_buff *skb, struct scratch *s, const struct interface *interface,
				   struct crossing *c)
{
	c->ifindex = skb->ifindex;
	c->mark = skb->mark;
	c->priority = skb->priority;
	c->packet_type = skb->pkt_type;
	if (interface->ethernet && !bpf_skb_load_bytes(skb, 0, &s->ethernet, sizeof(c->addresses))) {
		__builtin_memcpy(c->addresses, &s->ethernet, sizeof(c->addresses));
		c->addresses_known = true;
	}
}

// random_hash is never zero, which means no hash.
static __always_inline __u32 random_hash(void)
{
	return bpf_get_prandom_u32() | 1 << 15;
}

static __always_inline bool is_own(struct __sk_buff *skb, const struct path *path)
{
	return skb->hash && (skb->hash == path->own_hash || skb->hash == path->former_hash);
}

static __always_inline void follow_hash(struct __sk_buff *skb, struct path *path)
{
	if (!skb->hash || skb->hash == path->application_hash)
		return;
	if (path->application_hash) {
		path->former_hash = path->own_hash;
		path->own_hash = random_hash();
	}
	path->application_hash = skb->hash;
}

// pass_own lets the proxy's packet go on. A redirect to ingress has cleared some
// of what was recorded, so that is put back.
static __always_inline int pass_own(struct __sk_buff *skb, enum post post, const struct path *path)
{
	if (post == INGRESS_FIRST && skb->ifindex == path->in.ifindex) {
		skb->mark = path->in.mark;
		skb->priority = path->in.priority;
		bpf_skb_change_type(skb, path->in.packet_type);
	}
	return PASS;
}

// is_offered reports whether the proxy wants to see a connection's handshake.
static __always_inline bool is_offered(struct scratch *s, bool outbound)
{
	__u64 *until;

	if (is_routed(s, OFFERED))
		return true;
	__builtin_memset(&s->service, 0, sizeof(s->service));
	s->service.remote = s->packet.key.remote;
	if (outbound)
		s->service.remote_port = s->packet.key.remote_port;
	else
		s->service.local_port = s->packet.key.local_port;
	until = bpf_map_lookup_elem(&services, &s->service);
	return until && bpf_ktime_get_ns() < *until;
}

// LEASE_TIME is how long a packet may wait unread before the proxy counts as frozen.
#define LEASE_TIME (1000 * MILLISECOND)

// holds_lease reports whether the flow's loop is to be given another packet.
static __always_inline bool holds_lease(struct scratch *s)
{
	struct lease *l = bpf_map_lookup_elem(&lease, &s->queue);
	__u64 since, now = bpf_ktime_get_ns();

	if (!l)
		return false;
	since = l->waiting_since;
	if (!since) {
		l->waiting_since = now;
	} else if ((__s64)(now - since) > (__s64)LEASE_TIME) {
		l->lapsed = true;
		return false;
	}
	return true;
}

static __always_inline bool is_owed(struct scratch *s, const struct path *path)
{
	__u64 *owed;

	s->index = path->ticket;
	owed = bpf_map_lookup_elem(&debtors, &s->index);
	return owed && *owed;
}

// under_ipsec reports whether the packet has been decrypted, or is to be
// encrypted by the network card. A copy from the proxy would have no record of
// that: it would fail the policy check, or leave in the clear.
static __always_inline bool under_ipsec(struct __sk_buff *skb, struct scratch *s, const struct interface *interface)
{
	return !interface->decrypts && !bpf_skb_get_xfrm_state(skb, 0, &s->xfrm_state, sizeof(s->xfrm_state), 0);
}

// is_bridged_through reports whether a frame on a bridge's port is for another host.
static __always_inline bool is_bridged_through(struct __sk_buff *skb, struct scratch *s, const struct interface *interface)
{
	if (interface->wan_ifindex == skb->ifindex)
		return false;
	if (bpf_skb_load_bytes(skb, 0, &s->ethernet, ETH_ALEN))
		return true;
#pragma unroll
	for (int i = 0; i < ETH_ALEN; i++)
		if (s->ethernet.h_dest[i] != interface->bridge_address[i])
			return true;
	return false;
}

// note_direct records that the connection with this SYN goes direct, so that
// later copies do too and it is counted once.
static __always_inline void note_direct(struct scratch *s, __be32 isn)
{
	__builtin_memset(&s->path, 0, sizeof(s->path));
	s->path.isn = isn;
	s->path.bypassed = true;
	bpf_map_update_elem(&offers, &s->packet.key, &s->path, BPF_ANY);
}

// offer reports whether a SYN can be shown to the proxy.
static __always_inline bool offer(struct __sk_buff *skb, struct scratch *s, const struct interface *interface, bool outbound)
{
	struct path *fresh = &s->path;

	__builtin_memset(fresh, 0, sizeof(*fresh));
	fresh->own_hash = random_hash();
	fresh->isn = s->packet.seq;
	fresh->syns = 1;
	fresh->out.ifindex = fresh->in.ifindex = interface->wan_ifindex;
	record(skb, s, interface, outbound ? &fresh->out : &fresh->in);
	choose_queue(s);
	if (!bpf_map_update_elem(&offers, &s->packet.key, fresh, BPF_ANY) && holds_lease(s))
		return true;
	COUNT(no_room);
	note_direct(s, s->packet.seq);
	return false;
}

// open_connection takes a connection's first SYN, and reports whether the proxy is to see it.
static __always_inline bool open_connection(struct __sk_buff *skb, struct scratch *s, const struct interface *interface,
					    bool outbound)
{
	if (interface->obstructed || under_ipsec(skb, s, interface)) {
		bpf_map_delete_elem(&watched, &s->packet.key);
		if (!is_routed(s, ROUTED))
			return false;
		if (interface->obstructed)
			COUNT(obstructed);
		else
			COUNT(ipsec);
		note_direct(s, s->packet.seq);
		return false;
	}
	watch_syn(skb, s, interface->wan_ifindex, outbound);
	return is_offered(s, outbound) && offer(skb, s, interface, outbound);
}

// unclaimed handles the SYN or SYN-ACK of a connection that the proxy does not carry.
static __always_inline int unclaimed(struct __sk_buff *skb, struct scratch *s, const struct interface *interface,
				     enum post post, enum kind kind, __u32 device)
{
	struct path *earlier = bpf_map_lookup_elem(&offers, &s->packet.key);
	bool outbound = post != INGRESS_FIRST, deferred = post == EGRESS_FIRST && !interface->offers_first;
	__be32 isn = kind == SYN ? s->packet.seq : bpf_htonl(bpf_ntohl(s->packet.header.tcp.ack) - 1);
	bool known = false;

	if (earlier) {
		if (is_own(skb, earlier))
			return pass_own(skb, post, earlier); // a SYN that the proxy declined
		// The proxy sees each SYN only once: if it declined the first copy, or is
		// too stuck to answer, the rest go direct.
		known = earlier->isn == isn;
		if (known && kind == SYN)
			earlier->bypassed = true;
	}
	if (!outbound && interface->taken_at_ports)
		return PASS;
	if (kind == SYN_ACK && watch_syn_ack(skb, s, outbound))
		return PASS;
	if (known || deferred || is_bridged_through(skb, s, interface))
		return PASS;
	if (kind == SYN)
		return open_connection(skb, s, interface, outbound) ? divert(skb, s, device) : PASS;
	if (!is_routed(s, ROUTED))
		return PASS;
	if (under_ipsec(skb, s, interface))
		COUNT(ipsec);
	else
		COUNT(asymmetric);
	note_direct(s, isn);
	return PASS;
}

// gives_up reports whether a claimed connection's handshake goes on direct. This
// is the last resort on a host that loses the proxy's packets, or sends them
// back to it, in a way that nothing else foresaw.
static __always_inline bool gives_up(struct scratch *s, struct path *path, enum kind kind)
{
	struct packet *p = &s->packet;

	if (path->synchronized)
		return false;
	if (path->bypassed)
		return true;
	if (kind == SEGMENT && !(p->header.tcp.flags & TCP_RST))
		path->synchronized = true;
	if (kind == SYN)
		path->isn = p->seq;
	if ((kind == SYN && ++path->syns > MAX_SYNS) || (kind == SYN_ACK && ++path->syn_acks > MAX_SYN_ACKS)) {
		path->bypassed = true;
		COUNT(unanswered);
		note_direct(s, path->isn);
	}
	return path->bypassed;
}

// follow_fragment sends a packet's later fragments where its first one went.
static __always_inline bool follow_fragment(struct scratch *s, enum kind kind)
{
	struct path *path;
	__u32 *queue;

	s->fragment.local = s->packet.key.local;
	s->fragment.remote = s->packet.key.remote;
	s->fragment.id = s->packet.fragment_id;
	if (kind != FIRST_FRAGMENT) {
		queue = bpf_map_lookup_elem(&fragments, &s->fragment);
		if (!queue)
			return false;
		s->queue = *queue;
		return kind == LATER_FRAGMENT || !bpf_map_delete_elem(&fragments, &s->fragment);
	}
	choose_queue(s);
	path = bpf_map_lookup_elem(&flows, &s->packet.key);
	if (path && (path->synchronized || !path->bypassed))
		return !bpf_map_update_elem(&fragments, &s->fragment, &s->queue, BPF_ANY);
	bpf_map_delete_elem(&fragments, &s->fragment);
	return false;
}

static __always_inline int capture(struct __sk_buff *skb, enum post post)
{
	bool outbound = post != INGRESS_FIRST, taken_beneath;
	struct scratch *s = only_element(&scratches);
	struct interface *interface;
	struct path *path;
	enum kind kind;
	__u32 device;

	if (!s || belongs_to_vlan(skb))
		return PASS;
	// A macvlan interface's packets arrive as another host's.
	if (!outbound && skb->pkt_type != PACKET_HOST && skb->pkt_type != PACKET_OTHERHOST)
		return PASS;
	if (outbound && skb->ingress_ifindex &&
	    (skb->ingress_ifindex == device_index(s, WAN_DEVICE) || skb->ingress_ifindex == device_index(s, TRACE_DEVICE)))
		return PASS;
	interface = find_interface(s, skb->ifindex);
	if (!interface || (post == EGRESS_LAST && interface->offers_first))
		return PASS;
	device = device_index(s, outbound ? LAN_DEVICE : WAN_DEVICE);
	if (!device)
		return PASS;

	taken_beneath = !outbound && interface->taken_at_ports;
	kind = parse(skb, outbound, &s->packet);
	if (kind == OTHER)
		return PASS;
	if (kind >= FIRST_FRAGMENT)
		return !taken_beneath && follow_fragment(s, kind) && holds_lease(s) ? divert(skb, s, device) : PASS;

	path = bpf_map_lookup_elem(&flows, &s->packet.key);
	if (!path) {
		if (interface->pursued)
			return PASS;
		if (kind == SYN || kind == SYN_ACK)
			return unclaimed(skb, s, interface, post, kind, device);
		if (kind == SEGMENT && !taken_beneath)
			watch_segment(skb, s, outbound, false);
		return PASS;
	}
	if (is_own(skb, path))
		return pass_own(skb, post, path);
	if (taken_beneath)
		return PASS;
	// The watch goes on, so that the flow can be left to the kernel at any time.
	if (kind == SEGMENT)
		watch_segment(skb, s, outbound, true);
	else if (kind == SYN_ACK)
		watch_syn_ack(skb, s, outbound);
	choose_queue(s);
	if (gives_up(s, path, kind) || (!holds_lease(s) && !is_owed(s, path)))
		return PASS;
	if (outbound && kind == SEGMENT)
		follow_hash(skb, path);
	if (kind != TOO_BIG)
		record(skb, s, interface, outbound ? &path->out : &path->in);
	return divert(skb, s, device);
}

#define DROP(reason) ({ COUNT(reason); TC_ACT_SHOT; })

// reinject sends a packet from the proxy across the flow's interface.
static __always_inline int reinject(struct __sk_buff *skb, bool outbound)
{
	struct scratch *s = only_element(&scratches);
	struct interface *interface;
	struct crossing *c;
	struct path *path;
	bool reroute;

	if (!s)
		return TC_ACT_SHOT;
	if (parse(skb, outbound, &s->packet) == OTHER)
		return DROP(malformed);
	path = bpf_map_lookup_elem(&flows, &s->packet.key);
	if (!path)
		path = bpf_map_lookup_elem(&offers, &s->packet.key);
	if (!path || !path->own_hash)
		return DROP(no_flow);

	// Another CPU may be recording, so work from a copy.
	c = &s->path.out;
	*c = outbound ? path->out : path->in;
	interface = find_interface(s, c->ifindex);
	if (!interface)
		return DROP(no_interface);
	if (!interface->up)
		COUNT(no_interface); // the kernel drops it, unless our news is old

	skb->mark = c->mark;
	skb->priority = c->priority;
	skb->queue_mapping = 0; // the number of our queue means nothing to the interface
	// An orphan has no next hop on record. Routing a packet again is second best:
	// the rules no longer see its arrival interface or its address before NAT.
	reroute = outbound && (interface->mistaken_for_ethernet || (interface->ethernet && !c->addresses_known));
	if (interface->ethernet || interface->mistaken_for_ethernet) {
		__builtin_memcpy(&s->ethernet, c->addresses, sizeof(c->addresses));
		s->ethernet.h_proto = skb->protocol;
		if (bpf_skb_change_head(skb, ETH_HLEN, 0) || bpf_skb_store_bytes(skb, 0, &s->ethernet, ETH_HLEN, 0))
			return DROP(no_headroom);
	}
	bpf_set_hash(skb, path->own_hash);
	if (reroute)
		return bpf_redirect_neigh(c->ifindex, 0, 0, 0); // which takes the Ethernet header off again
	return bpf_redirect(c->ifindex, outbound ? 0 : BPF_F_INGRESS);
}

SEC("tc") int ingress_first(struct __sk_buff *skb) { return capture(skb, INGRESS_FIRST); }
SEC("tc") int egress_first(struct __sk_buff *skb) { return capture(skb, EGRESS_FIRST); }
SEC("tc") int egress_last(struct __sk_buff *skb) { return capture(skb, EGRESS_LAST); }
SEC("tc") int from_lan_device(struct __sk_buff *skb) { return reinject(skb, false); }
SEC("tc") int from_wan_device(struct __sk_buff *skb) { return reinject(skb, true); }

char LICENSE[] SEC("license") = "Apache-2.0";
