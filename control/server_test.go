package control

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"

	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/policytest"
)

var noPings = grpc.KeepaliveParams(keepalive.ServerParameters{Time: 24 * time.Hour})

func startServer(t testing.TB, table *config.Table) (*Server, string) {
	server := NewServer(nil)
	setPolicy(t, server, table)
	return server, serveOn(t, "", server)
}

func setPolicy(t testing.TB, server *Server, table *config.Table) {
	t.Helper()
	if err := server.SetPolicy(table); err != nil {
		t.Fatal(err)
	}
}

func awaitNode(t *testing.T, server *Server, state NodeState, holds, offered *config.Table) Node {
	t.Helper()
	var nodes []Node
	policytest.Eventually(t, fmt.Sprint("the node is ", state), func() bool {
		nodes = server.Nodes()
		return len(nodes) == 1 && nodes[0].State == state && nodes[0].Version == holds.Version() && nodes[0].Offered == offered.Version()
	})
	return nodes[0]
}

func TestServerShowsWhoHoldsAndRejectsWhat(t *testing.T) {
	t.Parallel()
	first, unfit, last := parse(t, "{name: a, remote: 10.8.0.0/16}"), parse(t, "{name: unfit, remote: 10.8.0.0/16}"), parse(t, "{name: b, remote: 10.9.0.0/16}")
	server, address := startServer(t, first)
	client := follow(t, ClientOptions{Server: address, NodeID: "db-0"})
	client.expect(t, first.Version())
	awaitNode(t, server, NodeSynced, first, first)

	setPolicy(t, server, unfit)
	if node := awaitNode(t, server, NodeRejected, first, unfit); node.ID != "db-0" || !strings.Contains(node.Error, "does not fit") {
		t.Errorf("the node is %+v", node)
	}
	// Long enough for a resent version to be refused, or half of it to be applied.
	time.Sleep(max(repeatPause, halfChangeWait) * 3 / 2)
	if n := server.Rejections(); n != 1 {
		t.Errorf("one bad version drew %d rejections", n)
	}

	setPolicy(t, server, first)
	awaitNode(t, server, NodeSynced, first, first)
	setPolicy(t, server, last)
	client.expect(t, last.Version()) // and no mixture of two versions before it
	awaitNode(t, server, NodeSynced, last, last)

	client.stop()
	policytest.Eventually(t, "the node is gone", func() bool { return len(server.Nodes()) == 0 })
}

func TestNodesGetTheirOwnRoutes(t *testing.T) {
	t.Parallel()
	const routes = "{name: eu, remote: 10.8.0.0/16, nodes: {region: eu}, algorithm: %s}, {name: us, remote: 10.8.0.0/16, nodes: {region: us}}"
	server, address := startServer(t, parse(t, fmt.Sprintf(routes, "stcp")))
	clients := map[string]*follower{}
	for _, region := range []string{"eu", "us", ""} {
		clients[region] = follow(t, ClientOptions{Server: address, Labels: map[string]string{"region": region, "pod": "p" + region}})
		expectRoutes(t, clients[region].next(t), map[string]string{"10.1.0.1:1 > 10.8.0.1:1": region})
	}
	edited := parse(t, fmt.Sprintf(routes, "ctcp"))
	setPolicy(t, server, edited)
	clients["eu"].expect(t, edited.ForNode(map[string]string{"region": "eu"}).Version())

	// The others were not disturbed: the next thing that they see is the next edit.
	empty := parse(t, "")
	setPolicy(t, server, empty)
	clients["us"].expect(t, empty.Version())
}
