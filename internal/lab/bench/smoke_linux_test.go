package bench

import (
	"context"
	"io"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/internal/lab"
	"github.com/longhaul-proxy/longhaul/internal/lab/labtest"
)

// smallCase is light enough for a loaded machine.
func smallCase(w Workload) Case {
	return Case{
		Name: string(w), Workload: w, Flows: 1, Burst: mebibyte / 4, Idle: 100 * time.Millisecond,
		Rate: 20 * lab.Mbit, RTT: 10 * time.Millisecond, Queue: 100,
	}
}

// TestSmoke runs every workload, direct and through the proxy. It checks what
// must hold at any speed.
func TestSmoke(t *testing.T) {
	labtest.Require(t)
	dir := t.TempDir()
	if out, err := exec.Command("go", "build", "-buildvcs=false", "-o", dir, "../../../cmd/longhaul").CombinedOutput(); err != nil {
		t.Fatalf("go build: %v\n%s", err, out)
	}
	lossy := smallCase(Upload)
	lossy.Flows, lossy.Loss, lossy.BusyHost = 3, 0.02, true
	shared, objects := smallCase(Upload), smallCase(Objects)
	shared.Name, shared.Neighbour = "shared", true
	objects.Flows, objects.Object, objects.BothEnds, objects.Later = 2, mebibyte/2, true, LaterPath{10 * lab.Mbit, 100}
	var plan Plan
	for _, c := range []Case{lossy, shared, objects, smallCase(Download), smallCase(Bursts), smallCase(Latency), smallCase(Connections)} {
		for _, s := range []Sender{tunedCubic, "bbr"} {
			plan = append(plan, Step{Case: c, Sender: s, Seed: 1, Duration: 700 * time.Millisecond})
		}
	}
	saved := filepath.Join(dir, "run.json")
	runner := Runner{Binary: filepath.Join(dir, "longhaul"), Progress: t.Output(), SaveTo: saved}
	if _, err := runner.Run(t.Context(), plan); err != nil {
		t.Fatal(err)
	}
	r, err := Load(saved)
	if err != nil {
		t.Fatal(err)
	}
	if err := r.Err(); err != nil {
		t.Fatal(err)
	}
	for i, step := range plan {
		t.Run(step.Case.Name+" "+string(step.Sender), func(t *testing.T) { checkTrial(t, step, r.Trials[i].Metrics) })
	}
	if err := r.Plot(filepath.Join(dir, "run.png")); err != nil {
		t.Error(err)
	}
}

func checkTrial(t *testing.T, step Step, got Metrics) {
	c := step.Case
	want := func(m Metric, low, high float64) {
		t.Helper()
		if v, ok := got[m]; !ok || v < low || v > high {
			t.Errorf("%s = %v (measured: %v), want %v to %v", m, v, ok, low, high)
		}
	}
	const plenty, rtt = 1e12, 10
	switch c.Workload {
	case Latency:
		want(connectTime, rtt, plenty)
		want(requestTime, rtt, plenty)
	case Connections:
		want(connectRate, 1, 1000/(2*rtt))
	case Objects:
		want(objectTime, milliseconds(c.Later.Rate.TimeFor(2*c.Object)), plenty)
	case Bursts:
		want(delivered, float64(c.Burst), plenty)
		want(burstTime, milliseconds(c.Rate.TimeFor(c.Burst)), plenty)
	}
	if c.bulk() {
		want(delivered, 10_000, plenty)
		want(goodput, 0.01, float64(c.Rate/lab.Mbit))
		want(queueDelay, 0, milliseconds(c.Rate.TimeFor(101*1500)))
		want(machineCPU, 0, plenty)
	}
	if c.Neighbour {
		want(neighbourShare, 0.001, 1)
	}
	if c.Loss > 0 {
		want(resent, 1, got[delivered]/1000)
	}
	if step.Sender.proxied() {
		want(idleMemory, 1, plenty)
		want(busyMemory, 1, plenty)
	}
	if _, ok := got[proxyCPU]; ok != (c.bulk() && step.Sender.proxied()) {
		t.Errorf("the proxy's CPU was measured: %v", ok)
	}
}

func TestAFailedTrialIsRecordedAndTheRunGoesOn(t *testing.T) {
	labtest.Require(t)
	step := Step{Case: smallCase(Latency), Sender: "stcp", Seed: 1, Duration: 100 * time.Millisecond}
	direct := step
	direct.Sender = stockCubic
	r, err := Runner{Binary: "false", Progress: io.Discard}.Run(t.Context(), Plan{step, direct})
	if err != nil {
		t.Fatal(err)
	}
	if len(r.Trials) != 2 || !strings.Contains(r.Trials[0].Error, "did not start") || r.Trials[0].Metrics != nil || r.Trials[1].Error != "" {
		t.Errorf("trials = %+v", r.Trials)
	}
}

func TestAnInterruptedTrialLeavesNoFigure(t *testing.T) {
	labtest.Require(t)
	for _, w := range []Workload{Upload, Bursts, Objects, Latency, Connections} {
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(300*time.Millisecond, cancel)
		r, err := Runner{Progress: io.Discard}.Run(ctx, Plan{{Case: smallCase(w), Sender: stockCubic, Duration: time.Hour}})
		if err != nil || len(r.Trials) > 0 || r.Err() == nil {
			t.Errorf("%s: result = %+v, error = %v", w, r, err)
		}
	}
}
