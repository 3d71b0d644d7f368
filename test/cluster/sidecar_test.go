//go:build cluster && linux

package cluster

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/internal/lab"
)

const (
	sidecarEnd = "{.status.initContainerStatuses[0].state.terminated.exitCode} {.status.initContainerStatuses[0].state.terminated.message}"
	appEnd     = "exit={.status.containerStatuses[0].state.terminated.exitCode}"

	// bigBuffer lets a workload with mayForceBuffer write its tail and exit, whatever the path does.
	bigBuffer      = "-send-buffer=4194304"
	mayForceBuffer = "securityContext: {capabilities: {add: [NET_ADMIN]}}"
	tail           = 3 * mebibyte
)

var outageLength = flag.Duration("outage", 40*time.Second, "how long the path is down as a Job ends")

// startJob returns once the Job's sidecar has carried its first upload.
func startJob(t *testing.T, w workload) (*sink, pod) {
	t.Helper()
	s := newSink(t)
	w.name, w.container, w.args = "job", mayForceBuffer, []string{bigBuffer, s.address()}
	namespace(t, w.namespace, optIn)
	w.create(t, w.asJob())
	s.accept()
	p := w.pod(t)
	s.takeThrough(p)
	return s, p
}

func awaitComplete(t *testing.T, p pod) {
	t.Helper()
	sh(t, "kubectl wait --for condition=Complete --timeout 2m job/job --namespace "+p.namespace)
}

func expectCleanEnd(t *testing.T, p pod) {
	t.Helper()
	if end := sh(t, p.get(sidecarEnd)); end != "0 " {
		t.Errorf("the sidecar ended with %q", end)
	}
}

// The peer never closes. A sidecar that waited for that would outlast awaitComplete.
func testJob(t *testing.T) {
	for name, annotations := range map[string]string{
		"borrowed": "longhaul/wait-for-policy: 'true'",
		"always":   "longhaul/remote: " + farPrefix + ", longhaul/split: always",
	} {
		s, p := startJob(t, workload{namespace: "job-" + name, annotations: annotations})
		check(t, s.order(bulk, 0))
		check(t, s.read(bulk))
		s.expectEnd()
		awaitComplete(t, p)
		expectCleanEnd(t, p)
	}
}

// startJobInAnOutage has a Job write its last bytes and exit as an outage begins.
func startJobInAnOutage(t *testing.T) (checkDelivered func()) {
	s, p := startJob(t, workload{namespace: "outage", annotations: "longhaul/wait-for-policy: 1m"})
	restore, delivered := s.cutOff(), make(chan error, 1)
	outage := time.AfterFunc(*outageLength, func() { delivered <- cmp.Or(restore(), s.read(tail)) })
	t.Cleanup(func() { outage.Stop() })
	check(t, s.order(tail, 0))
	await(t, p.log(), "still draining")
	if held := p.metric(t, "longhaul_drain_undelivered_bytes"); held < float64(tail) {
		t.Errorf("the sidecar counts %.0f undelivered bytes of %d", held, tail)
	}
	return func() {
		check(t, <-delivered)
		s.expectEnd()
		awaitComplete(t, p)
		expectCleanEnd(t, p)
	}
}

func testLossIsLoud(t *testing.T) {
	s, p := startJob(t, workload{namespace: "loss", annotations: "longhaul/remote: " + farPrefix, spec: "terminationGracePeriodSeconds: 9"})
	s.cutOff()
	check(t, s.order(tail, 0))
	awaitComplete(t, p)
	want(t, sh(t, p.get(appEnd)), "exit=0")
	want(t, sh(t, p.get(sidecarEnd)), "3 data that the application had sent may be lost", "bytes undelivered")
	want(t, sh(t, p.log()), "flow reset at shutdown")
	want(t, paste(t, "Jobs and stops"), "loss/"+p.name)
}

func testResetDuringTheDrainIsLoud(t *testing.T) {
	s, p := startJob(t, workload{namespace: "reset", annotations: "longhaul/remote: " + farPrefix})
	restore := s.cutOff()
	check(t, s.order(tail, 0))
	await(t, p.log(), "still draining")
	lab.Abort(s.conn.(*net.TCPConn))
	check(t, restore())
	awaitComplete(t, p)
	want(t, sh(t, p.get(sidecarEnd)), "3 data that the application had sent may be lost", "bytes undelivered")
}

// The application uses 12 s of the 15, and the path is down.
func testDrainCountsFromTheGracePeriod(t *testing.T) {
	s := newSink(t)
	w := workload{
		namespace: "late", name: "late", annotations: "longhaul/remote: " + farPrefix,
		spec: "terminationGracePeriodSeconds: 15", args: []string{"-linger=12s", s.address()},
	}
	namespace(t, w.namespace, optIn)
	p := w.start(t)
	s.accept()
	s.takeThrough(p)
	s.cutOff()
	check(t, s.order(1024*mebibyte))
	log := sh(t, p.command("delete")+"--wait=false; "+p.log()+" --follow")
	want(t, log, `"timeout":1}`, "flow reset at shutdown", "may be lost")
}

// proxyPID finds the child of the sidecar's first process.
func proxyPID(t *testing.T, p pod) (pid int) {
	t.Helper()
	out := await(t, `
		container=$(`+p.get("{.status.initContainerStatuses[0].containerID}")+`)
		supervisor=$(ctr --namespace k8s.io tasks list | awk -v id=${container##*/} '$1 == id {print $2}')
		grep -l "^PPid:\s$supervisor$" /proc/[0-9]*/status 2>/dev/null || true`, "/status")
	_, err := fmt.Sscanf(out, "/proc/%d/status", &pid)
	check(t, err)
	return pid
}

func testCrashLeavesThePodInService(t *testing.T) {
	w := workload{namespace: "crash", name: "crash", annotations: "longhaul/wait-for-policy: 'true'"}
	namespace(t, w.namespace, optIn)
	p := w.start(t)
	service := p.get(`{.status.initContainerStatuses[0].restartCount} {range .status.conditions[?(@.type=="Ready")]}{.status} {.lastTransitionTime}{end}`)
	before := sh(t, service)

	idle, stalled := connectFrom(t, p), connectFrom(t, p)
	idle.takeThrough(p)
	stalled.takeThrough(p)
	restore := stalled.cutOff()
	check(t, stalled.order(bulk))
	await(t, p.status()+` --json | grep -E '"undelivered_bytes": [1-9]'`)
	for kills := 1; kills <= 3; kills++ {
		check(t, syscall.Kill(proxyPID(t, p), syscall.SIGKILL))
		if kills == 1 {
			check(t, restore())
		}
		await(t, p.scrape(), fmt.Sprint("longhaul_sidecar_restarts_total ", kills), "longhaul_sidecar_up 1", "longhaul_policy_routes 1")
		if kills == 1 {
			if _, err := io.Copy(stalled.stream, stalled.conn); !errors.Is(err, syscall.ECONNRESET) {
				t.Errorf("the flow that lost bytes ended with %v, want a reset", err)
			}
		}
	}
	check(t, idle.take(bulk))
	idle.finish()
	upload(t, p, p)
	if after := sh(t, service); after != before || !strings.HasPrefix(after, "0 True") {
		t.Errorf("restarts and readiness went from %q to %q", before, after)
	}
}

func testPodStartsWithoutItsProxy(t *testing.T) {
	w := workload{namespace: "unfit", name: "unfit"}
	namespace(t, w.namespace)
	w.create(t, w.asPod()+"longhaul inject --image $IMAGE:0.2.0 --remote $FAR -- --interface absent0 |\n")
	p := w.pod(t)
	p.awaitReady(t)
	await(t, p.status(), "All traffic goes direct, because the proxy is not running", "absent0")
	await(t, p.scrape(), "longhaul_sidecar_up 0")
	s := connectFrom(t, p)
	check(t, s.take(mebibyte))
	s.finish()
}
