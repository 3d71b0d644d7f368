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

func TestAutoTakesNoGapInItsSendingForASmallerShare(t *testing.T) {
	const delivered = bbrTestRate * 0.7
	for name, c := range map[string]struct{ sent, wantCeiling Rate }{
		"the path held it back": {bbrTestRate, (bbrTestRate + delivered) / 2},
		"it sent no more":       {delivered, bbrTestRate},
	} {
		flow := Flow{MSS: testMSS, SmoothedRTT: testRTT, MinRTT: testRTT}
		a := newAuto(Start{Flow: flow, SACK: true})
		a.path.minRTT, a.path.maxBWFilter[0] = testRTT, bbrTestRate
		a.ceiling, a.delivery, a.look.bestRate = bbrTestRate, delivered, delivered
		a.giveWay(&Ack{Flow: flow, Sample: RateSample{Rate: delivered, Delivered: c.sent.Over(testRTT)}}, 2*time.Millisecond)
		if a.ceiling != c.wantCeiling || a.drain == 0 {
			t.Errorf("%s: the ceiling is %.0f, want %.0f, and the drain is %v", name, a.ceiling, c.wantCeiling, a.drain)
		}
	}
}
