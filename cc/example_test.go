package cc_test

import (
	"fmt"
	"log"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// mulTCP behaves like n Reno flows.
type mulTCP struct{ n float64 }

func (m mulTCP) Increase(window, acked float64, _ cc.Ack) float64 { return window + m.n*acked/window }

func (m mulTCP) Decrease(window float64, _ cc.Congestion) float64 { return window * (1 - 0.5/m.n) }

// A window-based algorithm needs only a Law. Slow start, pacing, undo and
// new-CWV come with it.
func ExampleRegister_law() {
	err := cc.Register(cc.Algorithm{ // in an init function
		Name:    "multcp",
		Summary: "as aggressive as several Reno flows",
		Params:  []cc.Param{{Name: "flows", Doc: "how many", Default: 2, Min: 1, Max: 16}},
		NewLaw:  func(v cc.Values) cc.Law { return mulTCP{n: v["flows"]} },
	})
	if err != nil {
		log.Fatal(err)
	}

	flow := cc.Flow{MSS: 1000, SmoothedRTT: 100 * time.Millisecond}
	settings := cc.Settings{Algorithm: "multcp", Params: map[string]float64{"flows": 4}}
	controller, err := cc.New(settings, cc.Start{Flow: flow, Window: 800_000})
	if err != nil {
		log.Fatal(err)
	}
	controller.OnCongestion(cc.Congestion{Flow: flow, Cause: cc.CauseLoss})
	fmt.Println(controller.State().Window)
	controller.OnUndo(flow)
	fmt.Println(controller.State().Window)
	// Output:
	// 700000
	// 800000
}

// fixedRate suits a circuit that is reserved for it, and nothing else.
type fixedRate struct {
	rate cc.Rate
	rtt  time.Duration
}

func (f *fixedRate) OnSend(cc.Send)                          {}
func (f *fixedRate) OnAck(a cc.Ack)                          { f.rtt = a.MinRTT }
func (f *fixedRate) OnLoss(cc.Loss)                          {}
func (f *fixedRate) OnCongestion(cc.Congestion) cc.Reduction { return cc.ReduceDirectly }
func (f *fixedRate) OnRecovered(cc.Recovered)                {}
func (f *fixedRate) OnUndo(cc.Flow)                          {}

func (f *fixedRate) State() cc.State {
	return cc.State{Window: f.rate.Over(2 * f.rtt), PacingRate: f.rate, Phase: "fixed"}
}

// A rate-based algorithm is a whole Controller.
func ExampleRegister_controller() {
	err := cc.Register(cc.Algorithm{ // in an init function
		Name:    "fixed",
		Summary: "sends at a set rate",
		Params:  []cc.Param{{Name: "mbit", Doc: "rate in Mbit/s", Default: 100, Min: 1, Max: 1e5}},
		New: func(v cc.Values, start cc.Start) cc.Controller {
			return &fixedRate{rate: cc.Rate(v["mbit"] * 1e6 / 8), rtt: start.MinRTT}
		},
	})
	if err != nil {
		log.Fatal(err)
	}

	start := cc.Start{Flow: cc.Flow{MSS: 1448, MinRTT: 100 * time.Millisecond}}
	controller, err := cc.New(cc.Settings{Algorithm: "fixed"}, start)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(controller.State().Window)
	fmt.Println(cc.Settings{Algorithm: "fixed", Params: map[string]float64{"mbit": 0}}.Validate())
	// Output:
	// 2500000
	// mbit must be from 1 to 100000, not 0
}
