package e2e

import (
	"os"
	"syscall"
	"testing"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
	"github.com/longhaul-proxy/longhaul/proxy"
)

func TestAlgorithmChangesUnderALiveFlow(t *testing.T) {
	t.Parallel()
	w := newWorld(t, layout{}, lab.Config{Path: modestPath})
	path := w.policy("algorithm: reno")
	p := w.startProxy("--config", path)
	b := w.startBulk(w.connectApp())
	for _, a := range cc.Algorithms() {
		w.check(w.Far.WritePolicy(path, "algorithm: "+a.Name))
		w.check(p.Signal(syscall.SIGHUP))
		w.eventually("the flow uses "+a.Name, func() bool { return p.flow().Algorithm == a.Name })
		before := b.Received()
		w.eventually("the flow goes on under "+a.Name, func() bool { return b.Received() > before+MiB })
	}
	b.reaches(0.7*modestRate, patience)
	p.wantOpened(1)
}

func TestMaxRateIsSharedAndChangesUnderLiveFlows(t *testing.T) {
	t.Parallel()
	w := newWorld(t, layout{}, lab.Config{Path: modestPath})
	path := w.policy("max_rate: 4Mbit")
	p := w.startProxy("--config", path)
	one, other := w.startBulk(w.connectApp()), w.startBulk(w.connectApp())
	settlesAt := func(rate cc.Rate) {
		t.Helper()
		steady := 0
		w.eventually("the flows together keep to the rate for three seconds", func() bool {
			if got := rateOf(one, other); got > 0.7*rate && got < 1.15*rate {
				steady++
			} else {
				steady = 0
			}
			return steady == 3
		})
	}
	settlesAt(4 * lab.Mbit)
	// From here on, the proxy must notice the file by itself.
	w.check(w.Far.WritePolicy(path))
	settlesAt(modestRate)
	w.check(w.Far.WritePolicy(path, "max_rate: 10Mbit"))
	settlesAt(10 * lab.Mbit)
	one.reaches(lab.Mbit, patience)
	other.reaches(lab.Mbit, patience)
	p.wantOpened(2)
}

func TestBadPolicyChangesNothingAndARewrittenFlowOutlastsItsRoute(t *testing.T) {
	t.Parallel()
	w := newWorld(t, layout{}, lab.Config{})
	path := w.policy()
	p := w.startProxy("--config", path)

	w.check(os.WriteFile(path, []byte("version: 1\nroutes: [\n"), 0o600))
	w.eventually("the proxy rejects the file", func() bool { return p.metric("longhaul_policy_file_valid") == 0 })
	c, s := w.connect()
	p.wantOpened(1)

	w.check(w.Far.WritePolicy(path, "bypass: true"))
	w.eventually("the proxy takes the file", func() bool { return p.metric("longhaul_policy_file_valid") == 1 })
	w.wantDirect()
	p.wantOpened(1)
	w.want("the older flow", exchange(c, s, MiB), "ok")
	flows := p.connections()
	if len(flows) != 1 || flows[0].Stage != proxy.StageAttended || p.carried(s) != 0 {
		t.Fatalf("it should only pass through the proxy: %+v", flows)
	}
	w.wantWords("the reason", flows[0].Reason, "its route has gone")
}
