// Command holdlab lends a lab to the tests in deploytest, a module that cannot import
// it. It prints the hosts as one line of JSON and keeps them until its input ends.
package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"time"

	"github.com/longhaul-proxy/longhaul/internal/lab"
)

func main() {
	rtt := flag.Duration("rtt", 100*time.Millisecond, "the path's round-trip time")
	lanHosts := flag.Int("lan-hosts", 0, "hosts behind the near edge")
	flag.Parse()
	if err := hold(lab.Config{
		Path: lab.NewPath(200*lab.Mbit, *rtt, 2000, 0),
		Near: lab.SiteConfig{LANHosts: *lanHosts},
	}); err != nil {
		fmt.Fprintln(os.Stderr, "holdlab:", err)
		os.Exit(1)
	}
}

type host struct {
	// Namespace is a path that setns can open.
	Namespace string
	Addr      netip.Addr
}

func hold(c lab.Config) error {
	l, err := lab.New(c)
	if err != nil {
		return err
	}
	defer l.Close()
	hosts := map[string]host{}
	for name, h := range map[string]*lab.Host{"App": l.Near.Host(), "Edge": l.Near.Edge, "Router": l.Router, "Far": l.Far.Host()} {
		// A lab's namespace has no path until a process lives in it.
		tenant, err := h.Start(exec.Command("sleep", "infinity"))
		if err != nil {
			return err
		}
		addr := h.Addr[lab.IPv4]
		if h == l.Router {
			addr = l.Near.NextHop[lab.IPv4]
		}
		hosts[name] = host{fmt.Sprintf("/proc/%d/ns/net", tenant.PID()), addr}
	}
	if err := json.NewEncoder(os.Stdout).Encode(hosts); err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, os.Stdin)
	return err
}
