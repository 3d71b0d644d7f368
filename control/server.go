package control

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	discoveryv3 "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/peer"

	"github.com/longhaul-proxy/longhaul/config"
)

// Server serves one policy to a fleet. Versions are digests of what a node is
// sent, so servers with the same policy agree on them.
type Server struct {
	log        *zap.Logger
	grpc       *grpc.Server
	edition    atomic.Pointer[edition]
	rejections atomic.Int64

	mu    sync.Mutex
	nodes map[*subscriber]Node
}

// NodeState says whether a node holds the policy that it should.
type NodeState string

// The states of a node.
const (
	NodeSynced   NodeState = "synced"
	NodePending  NodeState = "pending"
	NodeRejected NodeState = "rejected"
)

// Node describes a connected client.
type Node struct {
	ID      string            `json:"id"`
	Address string            `json:"address"`
	Labels  map[string]string `json:"labels"`
	State   NodeState         `json:"state"`
	// Version is what the node has accepted, and Offered what it should hold.
	Version string `json:"version"`
	Offered string `json:"offered"`
	// Error says why Offered was rejected.
	Error string `json:"error,omitempty"`
}

// NewServer makes a server that sends nothing until SetPolicy. The options
// supply its credentials. The logger may be nil.
func NewServer(log *zap.Logger, options ...grpc.ServerOption) *Server {
	s := &Server{log: cmp.Or(log, zap.NewNop()), nodes: map[*subscriber]Node{}}
	s.edition.Store(newEdition(nil))
	s.grpc = grpc.NewServer(append([]grpc.ServerOption{
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: pingInterval, Timeout: pingTimeout}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 5 * time.Second, PermitWithoutStream: true}),
		grpc.ConnectionTimeout(20 * time.Second),
		grpc.MaxConcurrentStreams(16),
	}, options...)...)
	discoveryv3.RegisterAggregatedDiscoveryServiceServer(s.grpc, adsService{server: s})
	return s
}

// Serve accepts clients until Stop.
func (s *Server) Serve(l net.Listener) error { return s.grpc.Serve(l) }

// Stop disconnects the clients, which keep their policy.
func (s *Server) Stop() { s.grpc.Stop() }

// SetPolicy sends each node its part of a table from config.Parse, Load or
// NewTable. If the part for any connected node is too large for xDS, it fails
// and changes nothing.
func (s *Server) SetPolicy(table *config.Table) error {
	if table == nil {
		return errors.New("no policy given")
	}
	next := newEdition(table)
	for _, node := range append(s.Nodes(), Node{}) {
		if _, err := next.snapshotFor(node.Labels); err != nil {
			return err
		}
	}
	close(s.edition.Swap(next).replaced)
	return nil
}

// Nodes lists the connected clients by ID.
func (s *Server) Nodes() []Node {
	s.mu.Lock()
	nodes := make([]Node, 0, len(s.nodes))
	for _, node := range s.nodes {
		nodes = append(nodes, node)
	}
	s.mu.Unlock()
	slices.SortFunc(nodes, func(a, b Node) int { return cmp.Or(cmp.Compare(a.ID, b.ID), cmp.Compare(a.Address, b.Address)) })
	return nodes
}

// Rejections counts the responses that clients have refused.
func (s *Server) Rejections() int64 { return s.rejections.Load() }

// edition is one policy, compiled once for each selection of its routes.
type edition struct {
	table    *config.Table
	labels   []string
	replaced chan struct{}

	mu                  sync.Mutex
	byLabels, byVersion map[string]compiled
}

type compiled struct {
	snapshot *snapshot
	err      error
}

func newEdition(table *config.Table) *edition {
	return &edition{
		table: table, labels: table.NodeLabels(), replaced: make(chan struct{}),
		byLabels: map[string]compiled{}, byVersion: map[string]compiled{},
	}
}

func (e *edition) snapshotFor(labels map[string]string) (*snapshot, error) {
	var key []byte
	for _, name := range e.labels {
		value, has := labels[name]
		key = fmt.Appendf(key, "%t%q", has, value)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	c, ok := e.byLabels[string(key)]
	if !ok {
		table := e.table.ForNode(labels)
		if c, ok = e.byVersion[table.Version()]; !ok {
			c.snapshot, c.err = compile(table)
		}
		e.byLabels[string(key)], e.byVersion[table.Version()] = c, c
	}
	return c.snapshot, c.err
}

// adsService keeps the generated methods out of Server's API.
type adsService struct {
	discoveryv3.UnimplementedAggregatedDiscoveryServiceServer
	server *Server
}

type serverStream = discoveryv3.AggregatedDiscoveryService_StreamAggregatedResourcesServer

func (a adsService) StreamAggregatedResources(stream serverStream) error {
	s := a.server
	sub := &subscriber{server: s, stream: stream, exchanges: map[string]*exchange{}}
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.nodes, sub)
	}()
	requests, failed := receive(stream.Context(), stream.Recv)
	for current := s.edition.Load(); ; {
		select {
		case request := <-requests:
			sub.note(request)
		case <-current.replaced:
			current = s.edition.Load()
		case err := <-failed:
			if errors.Is(err, io.EOF) {
				return nil
			}
			return err
		}
		if err := sub.push(current); err != nil {
			return err
		}
	}
}

// subscriber is the server's end of one stream.
type subscriber struct {
	server    *Server
	stream    serverStream
	node      Node
	exchanges map[string]*exchange // by type
	responses int
}

// exchange follows one type of resource on one stream.
type exchange struct {
	sent, nonce, accepted string
	answered              bool
	// refusal is the client's reason for rejecting what was sent.
	refusal string
}

func (sub *subscriber) note(request *discoveryv3.DiscoveryRequest) {
	if sub.node.Address == "" { // Only the first request need name the node.
		sub.node = Node{ID: request.GetNode().GetId(), Address: "unknown", Labels: map[string]string{}}
		if p, ok := peer.FromContext(sub.stream.Context()); ok {
			sub.node.Address = p.Addr.String()
		}
		for name, value := range request.GetNode().GetMetadata().GetFields()[labelsKey].GetStructValue().GetFields() {
			sub.node.Labels[name] = value.GetStringValue()
		}
	}
	kind := request.GetTypeUrl()
	switch x := sub.exchanges[kind]; {
	case !slices.Contains(resourceTypes, kind):
	case x == nil:
		sub.exchanges[kind] = &exchange{accepted: request.GetVersionInfo()}
	case request.GetResponseNonce() != x.nonce || x.answered:
		// It answers an earlier response, so all it tells is what the client holds.
		x.accepted = request.GetVersionInfo()
	case request.GetErrorDetail() == nil:
		x.answered, x.accepted = true, x.sent
	default:
		x.answered, x.refusal = true, cmp.Or(clip(request.GetErrorDetail().GetMessage()), "no reason given")
		sub.server.rejections.Add(1)
		sub.server.log.Warn("node rejected the policy",
			zap.String("node", sub.node.ID), zap.String("version", x.sent), zap.String("reason", x.refusal))
	}
}

// push sends what the client has not been sent. A version goes out once, so a
// rejection is never answered with the same thing again.
func (sub *subscriber) push(e *edition) error {
	if len(sub.exchanges) == 0 {
		return nil
	}
	defer sub.publish()
	if e.table == nil {
		return nil
	}
	snapshot, err := e.snapshotFor(sub.node.Labels)
	if err != nil {
		sub.node.Offered, sub.node.Error = "", err.Error()
		sub.server.log.Error("cannot serve a node", zap.String("node", sub.node.ID), zap.Error(err))
		return nil
	}
	sub.node.Offered, sub.node.Error = snapshot.version, ""
	for _, kind := range resourceTypes {
		x := sub.exchanges[kind]
		if x == nil || x.sent == snapshot.version {
			continue
		}
		sub.responses++
		*x = exchange{sent: snapshot.version, nonce: strconv.Itoa(sub.responses), accepted: x.accepted}
		response := &discoveryv3.DiscoveryResponse{TypeUrl: kind, VersionInfo: x.sent, Nonce: x.nonce, Resources: snapshot.resources[kind]}
		if err := sub.stream.Send(response); err != nil {
			return err
		}
	}
	return nil
}

// publish updates what Server.Nodes shows. A node holds a version once it has
// accepted both types of it.
func (sub *subscriber) publish() {
	clusters, listeners := cmp.Or(sub.exchanges[clusterType], &exchange{}), cmp.Or(sub.exchanges[listenerType], &exchange{})
	if clusters.accepted == listeners.accepted {
		sub.node.Version = listeners.accepted
	}
	node := sub.node
	switch node.Error = cmp.Or(node.Error, clusters.refusal, listeners.refusal); {
	case node.Error != "":
		node.State = NodeRejected
	case clusters.answered && listeners.answered:
		node.State = NodeSynced
	default:
		node.State = NodePending
	}
	sub.server.mu.Lock()
	defer sub.server.mu.Unlock()
	sub.server.nodes[sub] = node
}
