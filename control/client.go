package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	discoveryv3 "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/longhaul-proxy/longhaul/config"
)

const (
	// Retries start at the first and double up to the second, each shortened at
	// random by up to half so that a fleet does not return all at once.
	firstRetry, slowestRetry = 250 * time.Millisecond, 8 * time.Second
	// halfChangeWait is how long an update that looks like half of a change
	// waits for the other half.
	halfChangeWait = time.Second
	// repeatPause delays rejecting a version again. Some servers answer each
	// rejection by resending at once.
	repeatPause = time.Second
)

// ClientOptions configure a Client.
type ClientOptions struct {
	// Server is HOST:PORT or unix:PATH.
	Server string
	// DialOptions must supply transport credentials.
	DialOptions []grpc.DialOption
	// NodeID, Labels and Metadata tell the server who is asking.
	NodeID           string
	Labels, Metadata map[string]string
	// StateDir, unless empty, keeps the last good policy for Saved.
	StateDir string
	// Logger may be nil.
	Logger *zap.Logger
}

// ClientStatus is a snapshot of a Client.
type ClientStatus struct {
	Connected bool
	// Rejecting is set while the latest response of some type stands refused.
	Rejecting                          bool
	Accepted, Rejected, StreamFailures int64
}

// Client follows the policy of an ADS server.
type Client struct {
	options ClientOptions
	log     *zap.Logger

	// These belong to Run. applied lags accepted while half of a change waits.
	apply             func(*config.Table) error
	accepted, applied resources
	refused           map[string]refusal // by type
	// outage is the failure that was logged last, and empty once it is over.
	outage string

	mu     sync.Mutex
	status ClientStatus
}

type refusal struct{ version, reason string }

// NewClient checks the options. Nothing is sent before Run.
func NewClient(options ClientOptions) (*Client, error) {
	if !strings.HasPrefix(options.Server, "unix:") {
		if _, port, err := net.SplitHostPort(options.Server); err != nil || port == "" || strings.Contains(options.Server, "/") {
			return nil, fmt.Errorf("xDS server %q is not HOST:PORT or unix:PATH", options.Server)
		}
	}
	if options.NodeID == "" {
		return nil, errors.New("an xDS client needs a node id")
	}
	return &Client{options: options, log: cmp.Or(options.Logger, zap.NewNop()).With(zap.String("server", options.Server))}, nil
}

// Saved returns the policy that an earlier Run left in StateDir, or nil if there is none.
func (c *Client) Saved() (*config.Table, error) {
	if c.options.StateDir == "" {
		return nil, nil
	}
	saved, err := c.load()
	if saved.listenerResponse == nil {
		return nil, err
	}
	return saved.policy(), nil
}

// Status may be called at any time.
func (c *Client) Status() ClientStatus {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.status
}

func (c *Client) update(change func(*ClientStatus)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change(&c.status)
	c.status.Rejecting = len(c.refused) > 0
}

// Run calls apply with each new policy, and rejects the update if apply fails.
// It reconnects until ctx ends, and fails only if the dial options are unusable.
// Call it once.
func (c *Client) Run(ctx context.Context, apply func(*config.Table) error) error {
	conn, err := c.dial()
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	c.apply = apply
	for retry := firstRetry; ; retry = min(2*retry, slowestRetry) {
		began := time.Now()
		err := c.follow(ctx, conn)
		c.update(func(s *ClientStatus) { s.Connected = false })
		if ctx.Err() != nil {
			return nil
		}
		c.update(func(s *ClientStatus) { s.StreamFailures++ })
		if time.Since(began) > slowestRetry {
			retry, c.outage = firstRetry, ""
		}
		if err.Error() != c.outage {
			c.outage = err.Error()
			c.log.Warn("no xDS stream; keeping the policy and retrying", zap.Error(err))
		}
		sleep(ctx, retry-rand.N(retry/2))
	}
}

func (c *Client) dial() (*grpc.ClientConn, error) {
	target := c.options.Server
	if !strings.HasPrefix(target, "unix:") {
		target = "passthrough:///" + target // resolves the name anew at each attempt
	}
	return grpc.NewClient(target, append([]grpc.DialOption{
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingInterval, Timeout: pingTimeout}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: firstRetry, Multiplier: 2, Jitter: 0.5, MaxDelay: slowestRetry / 2},
			MinConnectTimeout: 10 * time.Second,
		}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxResponse)),
	}, c.options.DialOptions...)...)
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

// follow runs one stream until it fails.
func (c *Client) follow(ctx context.Context, conn *grpc.ClientConn) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := discoveryv3.NewAggregatedDiscoveryServiceClient(conn).StreamAggregatedResources(ctx)
	if err != nil {
		return err
	}
	// A send that fails ends the stream, and Recv then tells why.
	node := c.node()
	for _, kind := range resourceTypes {
		_ = stream.Send(&discoveryv3.DiscoveryRequest{Node: node, TypeUrl: kind, VersionInfo: c.accepted.response(kind).GetVersionInfo()})
	}
	c.refused = map[string]refusal{}
	c.update(func(s *ClientStatus) { s.Connected = true })

	responses, failed := receive(ctx, stream.Recv)
	var waited <-chan time.Time
	for {
		select {
		case response := <-responses:
			if c.outage != "" {
				c.outage = ""
				c.log.Info("the xDS server answers again")
			}
			if !slices.Contains(resourceTypes, response.GetTypeUrl()) {
				continue
			}
			answer := c.answer(ctx, response)
			answer.Node = node
			_ = stream.Send(answer)
			if !c.waiting() {
				waited = nil
			} else if waited == nil {
				waited = time.After(halfChangeWait)
			}
		case <-waited:
			waited = nil
			c.applyHalfChange()
		case err := <-failed:
			if errors.Is(err, io.EOF) {
				return errors.New("the server ended the stream")
			}
			return err
		}
	}
}

func (c *Client) node() *corev3.Node {
	metadata := stringStruct(c.options.Metadata)
	if len(c.options.Labels) > 0 {
		metadata.Fields[labelsKey] = structpb.NewStructValue(stringStruct(c.options.Labels))
	}
	return &corev3.Node{Id: c.options.NodeID, Cluster: "longhaul", UserAgentName: "longhaul", Metadata: metadata}
}

func stringStruct(values map[string]string) *structpb.Struct {
	s := &structpb.Struct{Fields: map[string]*structpb.Value{}}
	for name, value := range values {
		s.Fields[name] = structpb.NewStringValue(value)
	}
	return s
}

// answer takes or refuses a response. Either answer carries its nonce and the
// last good version.
func (c *Client) answer(ctx context.Context, response *discoveryv3.DiscoveryResponse) *discoveryv3.DiscoveryRequest {
	kind := response.GetTypeUrl()
	err := c.accept(response)
	answer := &discoveryv3.DiscoveryRequest{
		TypeUrl: kind, ResponseNonce: response.GetNonce(), VersionInfo: c.accepted.response(kind).GetVersionInfo(),
	}
	if err == nil {
		delete(c.refused, kind)
		c.update(func(s *ClientStatus) { s.Accepted++ })
		return answer
	}
	r := refusal{response.GetVersionInfo(), clip(err.Error())}
	answer.ErrorDetail = status.New(codes.InvalidArgument, r.reason).Proto()
	if previous, ok := c.refused[kind]; ok && previous.version == r.version {
		sleep(ctx, repeatPause)
		return answer
	}
	c.refused[kind] = r
	c.update(func(s *ClientStatus) { s.Rejected++ })
	c.log.Error("rejected an xDS update; keeping the last good policy", zap.String("version", r.version), zap.String("reason", r.reason))
	return answer
}

// accept applies a response at once, unless it looks like half of a change:
// Listeners and Clusters arrive apart, and one edit may need both.
func (c *Client) accept(response *discoveryv3.DiscoveryResponse) error {
	next, err := c.accepted.with(response)
	if err != nil {
		return err
	}
	half := next.listenerResponse == nil || next.missingCluster() != "" || c.applied.inStep() && !next.inStep()
	if !half {
		if err := c.commit(next); err != nil {
			return err
		}
	}
	c.accepted = next
	return nil
}

// waiting reports whether accepted resources are yet to be applied. While the
// other half of their change stands refused, they are not to be.
func (c *Client) waiting() bool {
	return c.accepted.listenerResponse != nil && len(c.refused) == 0 && !c.accepted.equal(c.applied)
}

func (c *Client) applyHalfChange() {
	if name := c.accepted.missingCluster(); name != "" {
		c.log.Warn("a listener names a cluster that does not exist; its traffic goes direct", zap.String("cluster", name))
	}
	if err := c.commit(c.accepted); err != nil {
		c.update(func(s *ClientStatus) { s.Rejected++ })
		c.log.Error("cannot apply the xDS policy; keeping the last good one", zap.Error(err))
	}
}

func (c *Client) commit(r resources) error {
	if r.equal(c.applied) {
		c.applied = r
		return nil
	}
	if err := c.apply(r.policy()); err != nil {
		return err
	}
	c.applied = r
	if c.options.StateDir != "" {
		if err := c.save(r); err != nil {
			c.log.Warn("cannot save the policy for the next start", zap.Error(err))
		}
	}
	return nil
}
