// Chooses the queue, and so the loop of the proxy, that a flow belongs to.
#pragma once

#include "maps.h"

// choose_queue sets s->queue from the packet's flow. Capture.QueueOf must agree with it.
static __always_inline void choose_queue(struct scratch *s)
{
	const __u32 *words = (const __u32 *)&s->packet.key;
	__u32 *count = only_element(&queue_count), hash = 0;

#pragma unroll
	for (unsigned i = 0; i < sizeof(struct flow_key) / sizeof(*words); i++)
		hash = (hash ^ hash >> 15 ^ words[i]) * 0x9e3779b1;
	hash = (hash ^ hash >> 15) * 0x9e3779b1;
	s->queue = count ? (__u64)hash * *count >> 32 : 0;
}
