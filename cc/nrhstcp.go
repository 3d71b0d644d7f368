package cc

import (
	"math"
	"slices"
	"time"
)

// normalized is Normalised-Rate HighSpeed TCP (Phillips and Hu, "Enhancements
// for RTT-Fair HighSpeed TCP"). It looks up HighSpeed TCP's a and b at the
// window n that a reference flow would need for the same rate, and scales the
// increase so that the rate grows as fast as that flow's would (equations 5 to
// 9). Flows at one rate then behave alike, whatever their RTT and MSS.
//
// The RTT is the smoothed one: behind a deep queue, the least RTT misstates the
// rate of a short path far more than that of a long one.
type normalized struct {
	response
	referenceRTT time.Duration
	referenceMSS float64
	// a is a(at). It is worked out again when n has moved by a thousandth.
	at, a float64
}

func init() {
	mustRegister(Algorithm{
		Name:    "nr-hstcp",
		Summary: "Normalised-Rate HighSpeed TCP; flows with different RTTs get equal shares",
		Params: slices.Concat(highSpeedParams, []Param{
			{Name: "reference_rtt", Doc: "RTT in seconds at which it equals hstcp", Default: 0.1, Min: 0.001, Max: 2},
			{Name: "reference_mss", Doc: "segment size in bytes at which it equals hstcp", Default: 1500, Min: 100, Max: 65535},
		}),
		Check: checkResponse,
		NewLaw: func(v Values) Law {
			return &normalized{
				response:     newResponse(v),
				referenceRTT: time.Duration(v["reference_rtt"] * float64(time.Second)),
				referenceMSS: v["reference_mss"],
			}
		},
	})
}

// ratios returns the flow's RTT and MSS as multiples of the reference flow's.
func (h *normalized) ratios(f *Flow) (rtt, mss float64) {
	rtt = 1
	if f.SmoothedRTT > 0 {
		rtt = float64(f.SmoothedRTT) / float64(h.referenceRTT)
	}
	return rtt, float64(f.MSS) / h.referenceMSS
}

func (h *normalized) Increase(window, acked float64, a Ack) float64 {
	rtt, mss := h.ratios(&a.Flow)
	if n := window * mss / rtt; math.Abs(n-h.at) > n/1000 {
		// The formulas run on below Low_Window: equation 9, not a fixed window,
		// decides where Reno takes over.
		h.at, h.a = n, h.increase(n, clamp(h.rawDecrease(n), h.highDecrease, 1))
	}
	return window + clamp(h.a*rtt*rtt/mss, 1, window)*(acked/window)
}

func (h *normalized) Decrease(window float64, c Congestion) float64 {
	rtt, mss := h.ratios(&c.Flow)
	return window * (1 - h.decrease(window*mss/rtt))
}
