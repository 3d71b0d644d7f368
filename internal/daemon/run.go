// Package daemon runs the long-lived commands: it joins a policy's sources to
// the proxy or the xDS server, and handles the admin server and signals.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/daemon/admin"
	"github.com/longhaul-proxy/longhaul/internal/daemon/policy"
	"github.com/longhaul-proxy/longhaul/proxy"
)

// sampleInterval spaces the samples of live flows for the histograms.
const sampleInterval = 5 * time.Second

// DataPath is what Run needs of a *proxy.Proxy.
type DataPath interface {
	SetPolicy(*config.Table) error
	Flows() []proxy.Flow
	CarriedFlows() []proxy.Flow
	Stats() proxy.Stats
	Obstacles() []proxy.Obstacle
	Interfaces() []string
	Ready() error
	Shutdown(context.Context) error
	Failed() <-chan error
}

// Process is what both daemons take from their surroundings.
type Process struct {
	Version string
	Log     *zap.Logger
	// Admin is an address or admin.Off.
	Admin string
	// Stop yields SIGINT and SIGTERM, and Reload SIGHUP.
	Stop, Reload <-chan os.Signal
}

// RunOptions hold the flags of "longhaul run".
type RunOptions struct {
	Process
	Sources
	// StateDir may be empty. If it cannot be used, that is an error only if
	// StateDirRequired is set.
	StateDir         string
	StateDirRequired bool
	DrainTimeout     time.Duration
	LogFlows         bool
	// Supervisor is nil unless this process is the child of Supervise.
	Supervisor *Supervisor
	// Start starts the proxy.
	Start func(stateDir string, onClose func(proxy.Flow, error)) (DataPath, error)
}

// Check finds the faults in the flags that show without reading a file or the host.
func (o RunOptions) Check() error {
	if o.DrainTimeout < 0 {
		return errors.New("--drain-timeout must not be negative")
	}
	return o.check()
}

// Run carries traffic until a signal or a fault, and then drains. All that can
// be checked is checked before the network is touched.
func Run(o RunOptions) error {
	if err := o.Check(); err != nil {
		return BadSettings(err)
	}
	sources, err := o.open(o.Log)
	if err != nil {
		return err
	}
	server, err := admin.Listen(o.Admin, o.Version, o.Log)
	if err != nil {
		return err
	}
	defer server.Close()
	state, err := makeStateDir(o.StateDir)
	if err != nil && o.StateDirRequired {
		return fmt.Errorf("--state-dir: %w", err)
	} else if err != nil {
		o.Log.Warn("running without a state directory, so nothing is kept across a restart; see --state-dir", zap.Error(err))
	}
	r := &run{RunOptions: o, sources: sources, server: server, histograms: admin.NewHistograms()}
	if err := r.start(state.path); err != nil {
		state.undo()
		return err
	}
	reportStarted(o.Log)
	fault := r.serve()
	return errors.Join(fault, r.drain(fault != nil))
}

type run struct {
	RunOptions
	sources    *openSources
	server     *admin.Server
	histograms *admin.Histograms
	path       DataPath
	current    *policy.Current
	// settled is set once readiness no longer waits for a policy.
	settled atomic.Bool
	// stalledBytes is what a drain that is taking long has yet to deliver, and
	// orphanedBytes the part of it that is still in the application's sockets.
	stalledBytes, orphanedBytes atomic.Int64
	// failedBytes sums what was undelivered on flows that ended in an error.
	failedBytes atomic.Int64
}

func (r *run) start(stateDir string) (err error) {
	if err := r.sources.prepareXDS(stateDir); err != nil {
		return err
	}
	if r.path, err = r.Start(stateDir, r.flowClosed); err != nil {
		return err
	}
	r.current = policy.NewCurrent(r.path.SetPolicy, r.Log)
	if err := r.sources.offerFirst(r.current); err != nil {
		return errors.Join(err, r.drain(true))
	}
	admin.Show(r.server, "/policy", r.policyState) // first: "status" takes a proxy with /flows alone for an older one
	admin.List(r.server, "/flows", r.path.Flows)
	admin.List(r.server, "/obstacles", r.path.Obstacles)
	r.server.Export(admin.ProxyMetrics(r.path.Stats))
	r.server.Export(admin.PolicyMetrics(r.current))
	r.server.Export(r.histograms)
	r.server.Export(admin.DrainMetrics(r.stalledBytes.Load))
	r.sources.export(r.server)
	if r.XDS != "" {
		r.server.Export(admin.AbsenceMetrics(r.policyState))
	}
	if r.Supervisor != nil {
		r.server.Export(admin.SidecarMetrics(true, r.Supervisor.Restarts))
	}
	r.Log.Info("started", zap.String("version", r.Version), zap.Strings("interfaces", r.path.Interfaces()), zap.String("admin", r.server.Address()))
	return nil
}

func (r *run) policyState() admin.PolicyState {
	table, source := r.current.Get()
	if table != nil {
		return admin.PolicyState{Source: source.String(), Version: table.Version(), Routes: len(table.Routes())}
	}
	reason, cause := r.sources.absence()
	return admin.PolicyState{Source: source.String(), Reason: reason, Cause: cause, Awaited: !r.settled.Load()}
}

// serve returns nil on a signal to stop. After it the policy no longer changes.
func (r *run) serve() error {
	ctx, cancel := context.WithCancel(context.Background())
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer cancel()
	settled, failed := r.sources.follow(ctx, &tasks, r.current, r.Reload)
	samples := time.NewTicker(sampleInterval)
	defer samples.Stop()
	for {
		select {
		case <-settled:
			settled = nil
			r.settled.Store(true)
			r.server.ReadyWhile(r.path.Ready)
		case <-samples.C:
			for _, flow := range r.path.CarriedFlows() {
				r.histograms.Observe(flow)
			}
			r.Supervisor.reportAlive() // CarriedFlows does not return while the data path is stuck.
		case signal := <-r.Stop:
			r.Log.Info("draining; signal again to reset the remaining flows", zap.Stringer("signal", signal), zap.Duration("timeout", r.drainTime()))
			return nil
		case err := <-failed:
			return err
		case err := <-r.path.Failed():
			return fmt.Errorf("the data path failed: %w", err)
		}
	}
}

func (r *run) flowClosed(f proxy.Flow, err error) {
	r.histograms.Observe(f)
	if err != nil {
		r.failedBytes.Add(int64(f.Undelivered))
	}
	if !r.LogFlows {
		return
	}
	message := "flow closed"
	if f.Stage == proxy.StageWatched {
		message = "flow left to the kernel"
	}
	r.Log.Info(message,
		zap.Stringer("local", f.Local), zap.Stringer("remote", f.Remote), zap.Bool("inbound", f.Inbound),
		zap.String("route", f.Route), zap.String("algorithm", f.Algorithm), zap.Duration("duration", f.Age),
		zap.Int64("sent_bytes", int64(f.Sent)), zap.Int64("received_bytes", int64(f.Received)),
		zap.Int64("undelivered_bytes", int64(f.Undelivered)), zap.Duration("rtt", f.RTT),
		zap.Int64("retransmissions", f.Retransmissions), zap.Int64("loss_events", f.LossEvents),
		zap.Int64("timeouts", f.Timeouts), zap.Error(err))
}
