package cc

import (
	"testing"
	"time"
)

func TestOneLossInAQueueEndsTheStartupOfOneAmongSeveral(t *testing.T) {
	for name, c := range map[string]struct {
		fairShare Rate
		queue     time.Duration
		want      bool
	}{
		"among several": {bbrTestRate, testRTT / 4, true},
		"alone":         {0, testRTT / 4, false},
		"with no queue": {bbrTestRate, 0, false},
	} {
		flow := Flow{MSS: testMSS, SmoothedRTT: testRTT, MinRTT: testRTT}
		a := newAuto(Start{Flow: flow, SACK: true})
		a.fairShare, flow.SmoothedRTT = c.fairShare, testRTT+c.queue
		a.OnLoss(Loss{Flow: flow, Size: 10 * testMSS, InFlightAtSend: 80 * testMSS, LostSinceSend: 10 * testMSS})
		if got := a.startupOvershot(); got != c.want {
			t.Errorf("%s: Startup is ending: %t", name, got)
		}
	}
}
