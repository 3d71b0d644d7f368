package daemon

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"runtime/debug"
	"strings"
	"syscall"
	"time"

	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/internal/daemon/admin"
	"github.com/longhaul-proxy/longhaul/proxy"
)

const (
	// A proxy is started again at once, and then after pauses that double.
	firstPause, longestPause = time.Second, 30 * time.Second
	// steadyRun is how long it must run for the pauses to start over.
	steadyRun = time.Minute
)

// longestSilence is how long a proxy may give no sign of life before it is killed.
var longestSilence = time.Minute

// Supervisor is a proxy's link to the process that started it.
type Supervisor struct {
	// Reports takes an empty line as a sign of life, and any other text as the cause of a failure.
	Reports  io.Writer
	Restarts int
	Pod      Pod
}

func (s *Supervisor) reportAlive() {
	if s != nil {
		fmt.Fprintln(s.Reports)
	}
}

// ReportFailure passes on why the proxy is about to exit. It does nothing for nil.
func (s *Supervisor) ReportFailure(err error) {
	if s != nil && err != nil {
		fmt.Fprintln(s.Reports, err)
	}
}

// SuperviseOptions hold what "longhaul run --sidecar" needs besides the proxy's flags.
type SuperviseOptions struct {
	Process
	Pod Pod
	// Command returns the proxy, which is to send its reports to standard output.
	Command func(restarts int) *exec.Cmd
}

// Supervise runs the proxy as a child until a signal, and starts it again whenever
// it fails. Kubernetes takes a pod out of service while one of its containers is
// down, and holds back a pod whose sidecar cannot start. Neither is called for,
// since the traffic goes direct.
func Supervise(o SuperviseOptions) error {
	o.Pod.clearGrace(o.Log)
	var (
		pause    time.Duration
		troubles string
	)
	for restarts := 0; ; {
		began := time.Now()
		stopping, err := o.runProxy(restarts)
		if stopping {
			return o.finish(err, troubles)
		}
		restarts++
		troubles = fmt.Sprintf("failures of the proxy: %d; the last: %v", restarts, err)
		if time.Since(began) > steadyRun {
			pause = 0
		}
		o.Log.Error("the proxy failed; traffic goes direct until it runs again", zap.Error(err), zap.Duration("retry_in", pause))
		if pause > 0 && o.standIn(pause, restarts, err) {
			return o.finish(nil, troubles)
		}
		pause = min(max(2*pause, firstPause), longestPause)
	}
}

// finish puts the outcome where "kubectl describe pod" shows it.
func (o SuperviseOptions) finish(err error, troubles string) error {
	message := troubles
	if err != nil {
		err = fmt.Errorf("data that the application had sent may be lost: %w", err)
		message = strings.TrimSpace(err.Error() + "\n" + troubles)
	}
	o.Pod.leaveMessage(message, o.Log)
	return err
}

// runProxy runs one child to its end. The error is nil only if it was told to stop.
func (o SuperviseOptions) runProxy(restarts int) (stopping bool, err error) {
	child := o.Command(restarts)
	output, err := child.StdoutPipe()
	if err == nil {
		err = child.Start()
	}
	if err != nil {
		return false, err
	}
	debug.FreeOSMemory() // What the program's start left behind would stay for good.
	reports := make(chan string)
	go func() {
		defer close(reports)
		for lines := bufio.NewScanner(output); lines.Scan(); {
			reports <- lines.Text()
		}
	}()
	silence := time.NewTimer(longestSilence)
	defer silence.Stop()
	var cause []string
	for {
		// Signalling fails only if the child has ended, which closes reports.
		select {
		case signal := <-o.Stop:
			stopping = true
			_ = child.Process.Signal(signal)
		case signal := <-o.Reload:
			_ = child.Process.Signal(signal)
		case <-silence.C:
			if !stopping { // A drain has its own timeout.
				cause = append(cause, fmt.Sprint("it gave no sign of life for ", longestSilence))
				_ = child.Process.Kill()
			}
		case report, open := <-reports:
			if !open {
				return stopping, outcome(child.Wait(), strings.Join(cause, "; "), stopping)
			}
			if silence.Reset(longestSilence); report != "" {
				cause = append(cause, report)
			}
		}
	}
}

// outcome makes an error of how a child ended and what it reported.
func outcome(ended error, cause string, stopping bool) error {
	exit, ok := errors.AsType[*exec.ExitError](ended)
	switch {
	case ended == nil && stopping:
		return nil
	case ended == nil:
		return errors.New("it was stopped from outside")
	case !ok:
		return ended
	case stopping && exit.Sys().(syscall.WaitStatus).Signal() == syscall.SIGTERM:
		return nil // It had not got as far as handling signals, let alone traffic.
	case exit.ExitCode() == exitFlowsCut:
		return fmt.Errorf("%w%s", ErrFlowsCut, strings.TrimPrefix(cause, ErrFlowsCut.Error()))
	case cause != "":
		return errors.New(cause)
	}
	return ended
}

// standIn answers at the admin address during a pause. That shows the cause in
// "longhaul status" and the metrics, and lets the pod start.
func (o SuperviseOptions) standIn(pause time.Duration, restarts int, cause error) (stopping bool) {
	if server, err := admin.Listen(o.Admin, o.Version, o.Log); err != nil {
		o.Log.Warn("cannot answer in the proxy's place", zap.Error(err))
	} else {
		defer server.Close()
		server.ReadyWhile(func() error { return cause })
		server.Export(admin.SidecarMetrics(false, restarts))
		admin.Show(server, "/policy", func() admin.PolicyState {
			return admin.PolicyState{Source: "none", Reason: admin.NotRunning, Cause: "the proxy is not running: " + cause.Error()}
		})
		admin.List(server, "/flows", func() []proxy.Flow { return nil })
	}
	select {
	case <-o.Stop:
		return true
	case <-time.After(pause):
		return false
	}
}
