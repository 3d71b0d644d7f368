package stack

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

const (
	// endpointsOverhead is the part of flowOverhead that the two gVisor endpoints take.
	endpointsOverhead cc.Bytes = 8 << 10
	// dozeAfter is how long a flow is idle before it gives those up, if memory is in demand.
	dozeAfter = 500 * time.Millisecond
)

// doze frees the endpoints of an idle flow, so that many such flows leave room for
// those that move. It returns when it will, if that is later.
func (c *connection) doze(now cc.Time) cc.Time {
	lan, wan := c.legs[LAN], c.legs[WAN]
	if c.dozing || lan.endpoint == nil || wan.endpoint == nil || !c.engine.budget.inDemand() || !lan.in.plain() || !wan.in.plain() {
		return never
	}
	if due := max(lan.in.heardAt, wan.in.heardAt).Add(dozeAfter); now < due {
		return due
	}
	for _, l := range c.legs {
		l.endpoint.Close()
		l.endpoint = nil
	}
	c.dozing = true
	c.engine.budget.used -= endpointsOverhead
	return never
}

// plain reports whether a new endpoint could take the stream up.
func (in *inbound) plain() bool { return in.state == streamOpen && in.outOfOrder == 0 }

// rouse makes the endpoints again, if the flow dozes.
func (c *connection) rouse(now cc.Time) error {
	if !c.dozing {
		return nil
	}
	c.dozing = false
	c.engine.budget.used += endpointsOverhead
	if err := c.legs[LAN].establish(now); err != nil {
		return err
	}
	return c.legs[WAN].establish(now)
}
