package daemon

import (
	"cmp"
	"context"
	"errors"
	"os"
	"sync"
	"time"

	"go.uber.org/zap"
	"google.golang.org/grpc"

	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/control"
	"github.com/longhaul-proxy/longhaul/internal/daemon/admin"
	"github.com/longhaul-proxy/longhaul/internal/daemon/policy"
	"github.com/longhaul-proxy/longhaul/internal/daemon/xdsauth"
)

// Sources holds the flags that say where a proxy's policy comes from.
type Sources struct {
	Remotes   []string
	Algorithm string
	Config    string

	XDS     string
	XDSAuth xdsauth.Client
	// XDSWait bounds how long readiness waits for a first policy.
	XDSWait time.Duration
	// NodeID is the host's name if empty.
	NodeID, NodeCluster string
	Labels, Metadata    map[string]string
}

// openSources are Sources that have been checked and read.
type openSources struct {
	Sources
	log *zap.Logger

	// local is from the flags or the file, and nil with neither.
	local *config.Table
	file  *policy.File

	xdsOptions control.ClientOptions
	client     *control.Client
	faults     streamFaults
}

func (s Sources) check() error {
	switch {
	case len(s.Remotes) == 0 && s.Config == "" && s.XDS == "":
		return errors.New("say what to carry with --remote CIDR, --config FILE or --xds HOST:PORT")
	case len(s.Remotes) > 0 && s.Config != "":
		return errors.New("give --remote or --config, not both")
	case len(s.Remotes) == 0 && s.Algorithm != "":
		return errors.New("--algorithm goes with --remote; a policy from --config or --xds names its own")
	case s.XDS == "" && s.XDSAuth != xdsauth.Client{}:
		return errors.New("the --xds-* flags need --xds HOST:PORT")
	case s.XDSWait < 0:
		return errors.New("--xds-wait must not be negative")
	}
	if len(s.Remotes) > 0 {
		if _, err := policy.FromRemotes(s.Remotes, s.Algorithm); err != nil {
			return err
		}
	}
	if s.XDS == "" {
		return nil
	}
	_, err := control.NewClient(control.ClientOptions{Server: s.XDS, NodeID: "any"})
	return cmp.Or(s.XDSAuth.Check(), err)
}

func (s Sources) open(log *zap.Logger) (o *openSources, err error) {
	defer func() { err = BadSettings(err) }()
	o = &openSources{Sources: s, log: log}
	if s.Config != "" {
		o.file, o.local, err = policy.OpenFile(s.Config, log)
	} else if len(s.Remotes) > 0 {
		o.local, err = policy.FromRemotes(s.Remotes, s.Algorithm)
		policy.LogWarnings(log, o.local)
	}
	if err != nil || s.XDS == "" {
		return o, err
	}
	o.xdsOptions = control.ClientOptions{
		Server: s.XDS, NodeID: s.NodeID, NodeCluster: s.NodeCluster, Labels: s.Labels, Metadata: s.Metadata, Logger: log,
	}
	if s.NodeID == "" {
		o.xdsOptions.NodeID, _ = os.Hostname() // NewClient refuses an empty one
	}
	o.xdsOptions.DialOptions, err = s.XDSAuth.DialOptions()
	o.xdsOptions.DialOptions = append(o.xdsOptions.DialOptions, grpc.WithChainStreamInterceptor(o.faults.intercept))
	return o, err
}

func (o *openSources) prepareXDS(stateDir string) (err error) {
	if o.XDS != "" {
		o.xdsOptions.StateDir = stateDir
		o.client, err = control.NewClient(o.xdsOptions)
	}
	return BadSettings(err)
}

// offerFirst applies the best policy that is at hand without the network.
func (o *openSources) offerFirst(current *policy.Current) error {
	local := o.local
	o.local = nil // A large table should go when it is replaced.
	if o.client != nil {
		saved, err := o.client.Saved()
		if saved != nil {
			if err = current.Offer(policy.FromSaved, saved); err == nil {
				return nil
			}
		}
		if err != nil {
			o.log.Warn("ignoring the saved xDS policy", zap.Error(err))
		}
	}
	switch {
	case o.file != nil:
		return current.Offer(policy.FromFile, local.ForNode(o.Labels))
	case local != nil:
		return current.Offer(policy.FromFlags, local)
	}
	return nil
}

func (o *openSources) export(server *admin.Server) {
	if o.file != nil {
		server.Export(admin.FileMetrics(o.file))
	}
	if o.client != nil {
		server.Export(admin.XDSMetrics(o.client))
	}
}

// follow keeps current up to date until ctx ends. It closes settled once there
// is a policy, or no point in waiting for one any longer.
func (o *openSources) follow(ctx context.Context, tasks *sync.WaitGroup, current *policy.Current, reload <-chan os.Signal) (settled <-chan struct{}, failed <-chan error) {
	done, fault := make(chan struct{}), make(chan error, 1)
	settle := sync.OnceFunc(func() { close(done) })
	if table, _ := current.Get(); table != nil {
		settle()
	}
	if o.file != nil {
		tasks.Go(func() {
			o.file.Follow(ctx, reload, func(t *config.Table) error { return current.Offer(policy.FromFile, t.ForNode(o.Labels)) })
		})
	}
	if o.client == nil {
		return done, nil
	}
	tasks.Go(func() {
		fault <- o.client.Run(ctx, func(t *config.Table) error {
			defer settle()
			return current.Offer(policy.FromXDS, t)
		})
	})
	tasks.Go(func() {
		select {
		case <-ctx.Done():
		case <-done:
		case <-time.After(o.XDSWait):
			o.log.Warn("no policy from the xDS server yet; traffic goes direct until there is one")
			settle()
		}
	})
	return done, fault
}
