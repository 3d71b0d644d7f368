package daemon

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/internal/testkit"
	"github.com/longhaul-proxy/longhaul/proxy"
)

func newPod(t *testing.T) Pod {
	dir := t.TempDir()
	pod := Pod{GraceMark: filepath.Join(dir, "stopping"), TerminationMessage: filepath.Join(dir, "message"), NetDir: ThisPod.NetDir}
	if err := os.WriteFile(pod.TerminationMessage, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	return pod
}

func (p Pod) message() string {
	text, _ := os.ReadFile(p.TerminationMessage)
	return string(text)
}

// launchSupervisor runs each script in turn as the proxy, and the last one from then on.
func launchSupervisor(t *testing.T, pod Pod, scripts ...string) *running {
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	_ = free.Close()
	return launch(t, func(p Process) error {
		p.Admin = free.Addr().String()
		p.Log.Info("started", zap.String("admin", p.Admin))
		return Supervise(SuperviseOptions{Process: p, Pod: pod, Command: func(restarts int) *exec.Cmd {
			return exec.Command("sh", "-c", scripts[min(restarts, len(scripts)-1)], pod.GraceMark+".running")
		}})
	})
}

// steady is a proxy that runs some commands on SIGTERM.
func steady(onSignal string) string {
	return fmt.Sprintf(`trap '%s' TERM; touch "$0"; while echo; do sleep 0.05; done`, onSignal)
}

func awaitSteady(t *testing.T, pod Pod) {
	testkit.Eventually(t, "the proxy runs", func() bool {
		_, err := os.Stat(pod.GraceMark + ".running")
		return err == nil
	})
}

func TestSupervisorRestartsAProxyThatCrashesOrHangs(t *testing.T) {
	usual := longestSilence
	t.Cleanup(func() { longestSilence = usual })
	longestSilence = 2 * time.Second
	pod := newPod(t)
	r := launchSupervisor(t, pod, "kill -KILL $$", "exec sleep 600", steady("exit 0"))
	awaitSteady(t, pod)
	time.Sleep(longestSilence * 3 / 2) // which one that reports outlives
	if err := r.terminate(); err != nil || pod.message() != "failures of the proxy: 2; the last: it gave no sign of life for 2s" {
		t.Errorf("it ended with %v and the message %q", err, pod.message())
	}
}

func TestSupervisorAnswersForAProxyThatCannotStart(t *testing.T) {
	r := launchSupervisor(t, newPod(t), "echo no TUN device; exit 1")
	testkit.Eventually(t, "status succeeds and says why", func() bool {
		out, err := r.status()
		return err == nil && strings.Contains(out, "the proxy is not running: no TUN device")
	})
	if err := r.terminate(); err != nil {
		t.Error(err)
	}
}

func TestSupervisorReportsLoss(t *testing.T) {
	pod := newPod(t)
	r := launchSupervisor(t, pod, steady(`echo "the drain was cut short: 7 bytes"; exit 3`))
	awaitSteady(t, pod)
	if err := r.terminate(); !errors.Is(err, ErrFlowsCut) || !strings.HasSuffix(pod.message(), "may be lost: the drain was cut short: 7 bytes") {
		t.Errorf("it ended with %v and the message %q", err, pod.message())
	}
}

func TestDrainCountsFromTheGracePeriodAndLeavesATrace(t *testing.T) {
	pod := newPod(t)
	began := time.Now().Add(-time.Hour + 2*time.Second)
	if err := errors.Join(pod.MarkGrace(), os.Chtimes(pod.GraceMark, began, began), pod.MarkGrace()); err != nil {
		t.Fatal(err)
	}
	path := &fakePath{busy: true, carried: []proxy.Flow{{Undelivered: 5}, {Undelivered: 6}}}
	r := launchProxy(t, path, RunOptions{Sources: oneRemote, DrainTimeout: time.Hour, Supervisor: &Supervisor{Reports: io.Discard, Pod: pod}})
	if err := r.terminate(); !errors.Is(err, ErrFlowsCut) || !strings.Contains(pod.message(), "11 bytes undelivered") {
		t.Errorf("it ended with %v and the message %q", err, pod.message())
	}
}

// orphan returns a connection whose writer has closed it with data unsent, and its reader.
func orphan(t *testing.T, address string) (proxy.Flow, net.Conn) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		t.Skip(err)
	}
	defer listener.Close()
	writer, dialErr := net.Dial("tcp", listener.Addr().String())
	reader, acceptErr := listener.Accept()
	if err := errors.Join(dialErr, acceptErr); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = reader.Close() })
	for block, total := make([]byte, 1<<20), 0; ; { // until it is full, however slow the machine
		_ = writer.SetWriteDeadline(time.Now().Add(200 * time.Millisecond))
		n, _ := writer.Write(block)
		if total += n; n == 0 && total > 0 {
			break
		}
	}
	_ = writer.Close()
	return proxy.Flow{Local: netip.MustParseAddrPort(writer.LocalAddr().String()), Remote: netip.MustParseAddrPort(writer.RemoteAddr().String())}, reader
}

func TestSidecarWaitsForClosedSockets(t *testing.T) {
	for _, address := range []string{"127.0.0.1:0", "[::1]:0"} {
		t.Run(address, func(t *testing.T) {
			flow, reader := orphan(t, address)
			start := func(carried []proxy.Flow, timeout time.Duration) (*running, *fakePath) {
				path := &fakePath{carried: carried}
				return launchProxy(t, path, RunOptions{Sources: oneRemote, DrainTimeout: timeout, Supervisor: &Supervisor{Reports: io.Discard, Pod: newPod(t)}}), path
			}
			if r, _ := start(nil, time.Hour); r.terminate() != nil {
				t.Errorf("with a socket that it does not carry: %v", r.wait())
			}
			r, _ := start([]proxy.Flow{flow}, 100*time.Millisecond)
			testkit.ErrorContains(t, r.terminate(), "closed sockets still held")

			r, path := start([]proxy.Flow{flow}, time.Hour)
			r.stop <- syscall.SIGTERM
			testkit.Eventually(t, "it says that it waits", func() bool { return r.logs.FilterMessage("still draining").Len() > 0 })
			if path.shutDowns.Load() > 0 {
				t.Error("the flow was given back with data in its socket")
			}
			if _, err := io.Copy(io.Discard, reader); err != nil || r.wait() != nil {
				t.Errorf("the reader got %v, and the proxy ended with %v", err, r.wait())
			}
		})
	}
}

func TestLossDuringTheDrainIsReported(t *testing.T) {
	// The address reads the same in either byte order.
	flow := proxy.Flow{Local: netip.MustParseAddrPort("10.1.1.10:1"), Remote: netip.MustParseAddrPort("10.1.1.10:2"), Undelivered: 9}
	for cause, lose := range map[string]func(files map[string]string, path *fakePath){
		"the kernel gave up on a closed socket, with 255 bytes": func(files map[string]string, _ *fakePath) {
			files["netstat"] = "TcpExt: TCPAbortOnClose TCPAbortOnTimeout\nTcpExt: 0 4\n"
		},
		"flows were reset or timed out, with 9 bytes": func(_ map[string]string, path *fakePath) { path.onClose(flow, errors.New("reset")) },
	} {
		pod, path := newPod(t), &fakePath{carried: []proxy.Flow{flow}}
		pod.NetDir = filepath.Join(t.TempDir(), "net")
		files := map[string]string{
			"tcp":     "0: 0A01010A:0001 0A01010A:0002 04 00000100:00000000 00:00000000 00000000 0 0 0\n",
			"netstat": "TcpExt: TCPAbortOnClose TCPAbortOnTimeout\nTcpExt: 0 3\n",
		}
		publish := func() { // all at once
			dir := t.TempDir()
			for name, text := range files {
				if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
					t.Fatal(err)
				}
			}
			if err := errors.Join(os.Symlink(dir, pod.NetDir+".new"), os.Rename(pod.NetDir+".new", pod.NetDir)); err != nil {
				t.Fatal(err)
			}
		}
		publish()
		r := launchProxy(t, path, RunOptions{Sources: oneRemote, DrainTimeout: time.Hour, Supervisor: &Supervisor{Reports: io.Discard, Pod: pod}})
		r.stop <- syscall.SIGTERM
		testkit.Eventually(t, "it waits", func() bool { return r.logs.FilterMessage("still draining").Len() > 0 })
		lose(files, path)
		delete(files, "tcp")
		publish()
		testkit.ErrorContains(t, r.wait(), cause)
	}
}
