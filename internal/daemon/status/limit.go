package status

import (
	"fmt"
	"strings"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/units"
	"github.com/longhaul-proxy/longhaul/proxy"
)

// Explain says in words what limits a flow now, and what to do about it.
func Explain(f proxy.Flow) string {
	if f.State == "connecting" {
		return "Waiting for the handshake to complete."
	}
	if f.Reason != "" {
		return "Not split, because " + f.Reason + "."
	}
	switch f.Limit {
	case proxy.LimitReceiver:
		return explainReceiver(f)
	case proxy.LimitWindow:
		return explainWindow(f)
	case proxy.LimitRate:
		return fmt.Sprintf("Limited by the max_rate of route %q, which its flows share. Raise it in the policy.", f.Route)
	case proxy.LimitMemory:
		return "Limited by this flow's share of longhaul's memory. Raise --memory-limit, and the container's limit with it."
	case proxy.LimitApplication, "":
		if f.Received > 4*f.Sent {
			return explainReceiving(f)
		}
		return "Limited by the application: it supplies data no faster than this."
	}
	return fmt.Sprintf("Limited by %s.", f.Limit)
}

func explainReceiving(f proxy.Flow) string {
	text := "Mostly receiving, so the peer's sender sets the pace. To speed this direction up, run longhaul at the peer."
	if f.ScaleRaised {
		text += " Its handshake was rewritten, to allow a larger window than this host's own."
	}
	return text
}

func explainReceiver(f proxy.Flow) string {
	if f.PeerWindow < max(f.MSS, 1) {
		return "Limited by the peer: its receive window is closed, because its application is not reading fast enough."
	}
	return fmt.Sprintf("Limited by the peer's receive window: %s%s. On the peer, raise the last value of net.ipv4.tcp_rmem "+
		"(or SO_RCVBUF and net.core.rmem_max, if its application sets one), unless it is just reading slowly.",
		units.FormatSize(f.PeerWindow), allowance(f.PeerWindow, f))
}

func explainWindow(f proxy.Flow) string {
	text := fmt.Sprintf("Limited by %s's congestion control: a window of %s%s", f.Algorithm, units.FormatSize(f.Window), allowance(f.Window, f))
	if !windowBased(f) && f.PacingRate > 0 {
		text = fmt.Sprintf("Limited by %s's congestion control: it paces at %s", f.Algorithm, units.FormatRate(f.PacingRate))
	}
	switch {
	case f.Timeouts > 0 && f.Window <= 2*f.MSS:
		return text + ". Retransmissions are timing out: the path may be down, or dropping full-size packets."
	case f.Phase == "resume":
		return text + ". It is starting at the rate that this path lately carried."
	case f.Phase == "retreat":
		return text + ". It started at the rate that this path lately carried, met a loss, and is backing off."
	case strings.Contains(f.Phase, "start"):
		return text + ". It is starting up and still growing."
	case f.Algorithm == config.AutoAlgorithm:
		return text + ". " + autoChoice(f.Phase)
	case f.MinRTT > 0 && f.RTT > f.MinRTT*5/4:
		return text + fmt.Sprintf(". The path looks full: queues add %s to the round trip.", milliseconds(f.RTT-f.MinRTT))
	case f.LossEvents > 0 && f.Sent > 0 && windowBased(f):
		return text + fmt.Sprintf(". Loss events so far: %d, with %.2g%% of the bytes sent again. "+
			"If this is well below the path's capacity, try an algorithm that minds loss less.", f.LossEvents, 100*float64(f.Retransmitted)/float64(f.Sent))
	}
	return text + "."
}

// autoChoice says what auto has chosen in a phase, and why.
func autoChoice(phase string) string {
	switch phase {
	case "give-way":
		return "It is giving way, because other traffic builds a queue whenever it sends faster."
	case "compete":
		return "It competes for the link, because the queue is deep or it has already given up two fifths of its best rate."
	}
	return "It runs as bbr, at the path's measured rate, because no other traffic is asking for room."
}

func windowBased(f proxy.Flow) bool {
	algorithm, known := cc.Lookup(f.Algorithm)
	return !known || algorithm.NewLaw != nil
}

func allowance(window cc.Bytes, f proxy.Flow) string {
	if f.RTT <= 0 {
		return ""
	}
	return fmt.Sprintf(" allows %s at this RTT", units.FormatRate(cc.RateOf(window, f.RTT)))
}
