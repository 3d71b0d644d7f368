package reproduce

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// The papers' reference flow.
const (
	paperMSS = 1500
	paperRTT = 100 * time.Millisecond
)

// Periodic loss is measured once its start has died away.
const (
	discardedLosses = 40
	measuredLosses  = 20
)

// idealFlow is a controller alone, on a path with no queue that repairs a loss
// at once. It uses its whole window, and counts in segments.
type idealFlow struct {
	controller cc.Controller
	flow       cc.Flow
	// roundLeft is what remains to be acknowledged in this round trip.
	roundLeft float64
}

func newIdealFlow(s cc.Settings, rtt time.Duration, window float64) (*idealFlow, error) {
	f := &idealFlow{flow: cc.Flow{MSS: paperMSS, SmoothedRTT: rtt, MinRTT: rtt}}
	var err error
	f.controller, err = cc.New(s, cc.Start{Flow: f.flow, Window: cc.Bytes(window * paperMSS), SACK: true})
	return f, err
}

func (f *idealFlow) window() float64 { return float64(f.controller.State().Window) / paperMSS }

// deliver acknowledges n segments, in steps too small to matter.
func (f *idealFlow) deliver(n float64) {
	const stepsPerRound = 100
	for n > 0 {
		window := f.window()
		roundStart := f.roundLeft <= 0
		if roundStart {
			f.roundLeft = window
		}
		step := min(n, f.roundLeft, window/stepsPerRound)
		n, f.roundLeft = n-step, f.roundLeft-step
		f.flow.Now = f.flow.Now.Add(time.Duration(step / window * float64(f.flow.MinRTT)))
		f.controller.OnAck(cc.Ack{
			Flow: f.flow, Acked: cc.Bytes(step*paperMSS + 0.5), RTT: f.flow.MinRTT,
			RoundStart: roundStart, WindowLimited: true,
		})
	}
}

func (f *idealFlow) lose() {
	f.controller.OnCongestion(cc.Congestion{Flow: f.flow, Cause: cc.CauseLoss})
	f.controller.OnRecovered(cc.Recovered{Flow: f.flow, Retransmitted: paperMSS, DeclaredLost: paperMSS})
}

// meanWindow returns the segments delivered per round trip when one in 1/p is lost.
func meanWindow(s cc.Settings, rtt time.Duration, p float64) (float64, error) {
	f, err := newIdealFlow(s, rtt, 10)
	if err != nil {
		return 0, err
	}
	var from cc.Time
	for i := range discardedLosses + measuredLosses {
		if i == discardedLosses {
			from = f.flow.Now
		}
		f.deliver(1 / p)
		f.lose()
	}
	return measuredLosses / p / (f.flow.Now.Sub(from).Seconds() / rtt.Seconds()), nil
}

// defaultLaw returns a built-in algorithm's law.
func defaultLaw(name string) cc.Law {
	a, _ := cc.Lookup(name)
	values := cc.Values{}
	for _, p := range a.Params {
		values[p.Name] = p.Default
	}
	return a.NewLaw(values)
}
