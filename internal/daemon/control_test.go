package daemon

import (
	"fmt"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/control"
)

// BenchmarkEditReachesFleet times an edit of a file of 20 routes until the last
// of 1,000 clients has applied it. The edit changes some routes' prefix and rate.
// Each client has its own connection, and all share this process with the server.
func BenchmarkEditReachesFleet(b *testing.B) {
	const fleet = 1000
	file := writePolicy(b, b.TempDir(), "first")
	_, sources := launchControl(b, file, "127.0.0.1:0")
	dial, err := sources.XDSAuth.DialOptions()
	if err != nil {
		b.Fatal(err)
	}
	var behind sync.WaitGroup
	behind.Add(fleet)
	for i := range fleet {
		client, err := control.NewClient(control.ClientOptions{Server: sources.XDS, NodeID: fmt.Sprint(i), DialOptions: dial})
		if err != nil {
			b.Fatal(err)
		}
		go func() { _ = client.Run(b.Context(), func(*config.Table) error { behind.Done(); return nil }) }()
	}
	behind.Wait()
	edit := 100
	write := func(b *testing.B, changed int) {
		edit++
		text := []byte("version: 1\nroutes:\n- {name: ssh, remote: 10.0.0.0/16, ports: 22, bypass: true}\n")
		for i := range 19 {
			n := 100
			if i < changed {
				n = edit
			}
			text = fmt.Appendf(text, "- {name: r%d, remote: 10.%[1]d.%d.0/24, max_rate: %dMbit}\n", i, n%256, n)
		}
		behind.Add(fleet)
		if err := os.WriteFile(file, text, 0o600); err != nil {
			b.Fatal(err)
		}
		behind.Wait()
	}
	for _, changed := range []int{1, 19} {
		b.Run(fmt.Sprint("changed=", changed), func(b *testing.B) {
			write(b, changed)
			var slowest time.Duration
			for b.Loop() {
				began := time.Now()
				write(b, changed)
				slowest = max(slowest, time.Since(began))
			}
			b.ReportMetric(slowest.Seconds(), "slowest-s")
		})
	}
}
