package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"

	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/control"
	"github.com/longhaul-proxy/longhaul/internal/daemon/admin"
	"github.com/longhaul-proxy/longhaul/internal/daemon/policy"
	"github.com/longhaul-proxy/longhaul/internal/daemon/xdsauth"
	"github.com/longhaul-proxy/longhaul/internal/inject"
)

// ControlOptions hold the flags of "longhaul control".
type ControlOptions struct {
	Process
	Config, Listen string
	Auth           xdsauth.Server
	// MemoryLimit, unless zero, is what the process should stay within.
	MemoryLimit cc.Bytes
	// Webhook, unless empty, is the address at which pods are given Sidecar.
	Webhook string
	Sidecar inject.Sidecar
}

// Control serves a policy file over xDS, the admission webhook, or both, until a signal.
func Control(o ControlOptions) error {
	if o.Config == "" && o.Webhook == "" {
		return errors.New("give the policy to serve with --config FILE")
	}
	server, err := admin.Listen(o.Admin, o.Version, o.Log)
	if err != nil {
		return err
	}
	defer server.Close()
	ctx, cancel := context.WithCancel(context.Background())
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer cancel()
	failed := make(chan error, 2)
	started := []zap.Field{zap.String("version", o.Version), zap.Bool("tls", !o.Auth.Plaintext), zap.String("admin", server.Address())}

	if o.Config != "" {
		address, err := o.serveXDS(ctx, &tasks, server, failed)
		if err != nil {
			return err
		}
		started = append(started, zap.Stringer("listen", address))
	}
	retire := func() {}
	if o.Webhook != "" {
		webhook, address, err := o.serveWebhook(server, failed)
		if err != nil {
			return fmt.Errorf("--webhook: %w", err)
		}
		defer func() { _ = webhook.Close() }()
		retire = func() { o.retireWebhook(webhook) }
		started = append(started, zap.Stringer("webhook", address))
	}
	if o.MemoryLimit > 0 {
		tasks.Go(func() { collectWithin(ctx, o.MemoryLimit) })
	}
	server.SetReady()
	reportStarted(o.Log)
	o.Log.Info("started", started...)
	select {
	case err := <-failed:
		return err
	case signal := <-o.Stop:
		retire()
		o.Log.Info("stopped", zap.Stringer("signal", signal))
		return nil
	}
}

// serveXDS serves the policy file until ctx ends. A fault goes to failed.
func (o ControlOptions) serveXDS(ctx context.Context, tasks *sync.WaitGroup, server *admin.Server, failed chan<- error) (net.Addr, error) {
	credentials, err := o.Auth.ServerOptions(o.Log)
	if err != nil {
		return nil, err
	}
	file, table, err := policy.OpenFile(o.Config, o.Log)
	if err != nil {
		return nil, BadSettings(err)
	}
	xds := control.NewServer(o.Log, credentials...)
	tasks.Go(func() {
		<-ctx.Done()
		xds.Stop()
	})
	current := policy.NewCurrent(xds.SetPolicy, o.Log)
	offer := func(t *config.Table) error { return current.Offer(policy.FromFile, t) }
	if err := offer(table); err != nil {
		return nil, BadSettings(fmt.Errorf("%s: %w", o.Config, err))
	}
	listener, err := net.Listen("tcp", o.Listen)
	if err != nil {
		return nil, fmt.Errorf("--listen: %w", err)
	}
	admin.List(server, "/nodes", xds.Nodes)
	server.Export(admin.PolicyMetrics(current))
	server.Export(admin.FileMetrics(file))
	server.Export(admin.ControlMetrics(xds))
	tasks.Go(func() { file.Follow(ctx, o.Reload, offer) })
	go func() { failed <- xds.Serve(listener) }()
	return listener.Addr(), nil
}
