//go:build cluster && linux

package cluster

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

var (
	builtDir    = flag.String("built", "", "the `directory` with containerd, the workload and this commit's image")
	programsDir = flag.String("programs", "", "the conda `prefix` with Kubernetes, etcd, CoreDNS and Helm")
	releasedDir = flag.String("released", "", "the `directory` with the released chart and image")
	shell       = flag.Bool("shell", false, "run no test, but the commands on standard input, on the node")
)

// node is shared by the tests. Each starts and ends without a release of the chart.
var node *cluster

func TestMain(m *testing.M) {
	flag.Parse()
	if err := runIn(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// runIn leaves it to the sandbox to take the cluster down.
func runIn(m *testing.M) (err error) {
	if os.Getenv("IN_SANDBOX") == "" {
		return errors.New("a kubelet would change this machine; run `make test-cluster`")
	}
	began, logs := time.Now(), filepath.Join(*builtDir, "logs")
	if node, err = startCluster(); err != nil {
		return fmt.Errorf("%w\nThe components' logs are in %s", err, logs)
	}
	fmt.Printf("Kubernetes 1.%d is up after %.0f s\n", node.minorVersion, time.Since(began).Seconds())
	if *shell {
		commands := exec.Command("bash")
		commands.Dir, commands.Stdin, commands.Stdout, commands.Stderr = workDir, os.Stdin, os.Stdout, os.Stderr
		return node.Near.Edge.Do(commands.Run)
	}
	if m.Run() != 0 {
		if fault := firstFault.Load(); fault != nil {
			fmt.Println(*fault)
		}
		return fmt.Errorf("the components' logs are in %s", logs)
	}
	return nil
}
