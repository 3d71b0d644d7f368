package capture

import (
	"slices"

	"github.com/vishvananda/netlink"
)

// A socket whose packets have met the fq qdisc leaves its pacing to that from then on.
// Captured packets never reach the interface's qdisc, so SO_MAX_PACING_RATE would stop
// working. Where an interface has fq, the LAN device therefore gets it too.

// pacesSockets reports whether the interface has an fq qdisc.
func pacesSockets(link netlink.Link) bool {
	qdiscs, _ := netlink.QdiscList(link) // the next announcement brings another try
	return slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "fq" })
}

// tendPacing gives the LAN device fq if an interface has ever had it, since its sockets remember.
func (c *Capture) tendPacing() {
	if !c.paced && slices.ContainsFunc(c.uplinks, func(u *uplink) bool { return u.station != nil && pacesSockets(u.link()) }) {
		c.paced = c.LAN.Pace() == nil
	}
}

func (u *uplink) link() netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: u.index}}
}
