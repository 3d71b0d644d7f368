package lab_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/internal/lab"
	"github.com/longhaul-proxy/longhaul/internal/lab/labtest"
)

const ms = time.Millisecond

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func run(t testing.TB, transfer *lab.Transfer) lab.Result {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	result, err := transfer.Run(ctx)
	check(t, err)
	return result
}

func TestEveryTopologyCarriesTrafficAcrossTheWAN(t *testing.T) {
	for name, config := range map[string]lab.Config{
		"sidecar":    {},
		"gateways":   {Near: lab.SiteConfig{LANHosts: 3}, Far: lab.SiteConfig{LANHosts: 2}},
		"headerless": {Near: lab.SiteConfig{Headerless: true, LANHosts: 1, MTU: 1420}},
		"jumbo":      {Near: lab.SiteConfig{MTU: 9000}, Far: lab.SiteConfig{MTU: 9000}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := labtest.New(t, config)
			const size = 1 << 20
			for _, f := range lab.Families {
				for _, h := range l.Near.Hosts {
					before := l.WAN.Counters(lab.Back)
					run(t, &lab.Transfer{From: l.Far.Hosts[len(l.Far.Hosts)-1], To: h, Family: f, Size: size})
					after := l.WAN.Counters(lab.Back)
					if after.Bytes-before.Bytes < size {
						t.Errorf("%v to %s went round the WAN", f, h.Name)
					}
					if jumbo := after.Segments-before.Segments < size/1500; jumbo != (name == "jumbo") {
						t.Errorf("%v to %s took %d segments", f, h.Name, after.Segments-before.Segments)
					}
				}
			}
		})
	}
}

func TestDetourUsesTheSecondUplinkBothWays(t *testing.T) {
	l := labtest.New(t, lab.Config{Near: lab.SiteConfig{LANHosts: 1}, SecondUplink: true})
	check(t, l.Near.Edge.SetUp(lab.Uplink, false))
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
	defer cancel()
	for _, to := range l.Detour {
		if _, err := l.Near.Host().Dial(ctx, netip.AddrPortFrom(to, 1)); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Error(err)
		}
	}
}

func TestSysctlsStayOnTheirHost(t *testing.T) {
	l := labtest.New(t, lab.Config{})
	const key = "net.ipv4.tcp_keepalive_probes"
	check(t, l.Near.Edge.Sysctl(key+"=77"))
	near, _ := l.Near.Edge.ReadSysctl(key)
	far, _ := l.Far.Edge.ReadSysctl(key)
	own, err := os.ReadFile("/proc/sys/net/ipv4/tcp_keepalive_probes")
	check(t, err)
	if near != "77" || far == "77" || string(own) == "77\n" {
		t.Errorf("near %q, far %q, this process %q", near, far, own)
	}
	if err := l.Near.Edge.Sysctl("vm.no_such_setting=1"); err == nil || !strings.Contains(err.Error(), "whole machine") {
		t.Errorf("a setting outside net: %v", err)
	}
}

func TestConfinedProcessHasOnlyItsCapabilities(t *testing.T) {
	l := labtest.New(t, lab.Config{})
	p, err := l.Near.Edge.StartConfined(exec.CommandContext(t.Context(), "cat", "/proc/self/status", "/proc/self/net/dev"), unix.CAP_NET_ADMIN, unix.CAP_BPF)
	check(t, err)
	check(t, p.Wait(t.Context()))
	for _, want := range []string{"CapPrm:\t0000008000001000", "CapBnd:\t0000008000001000", lab.Uplink} {
		if !strings.Contains(p.Output(), want) {
			t.Errorf("no %q in:\n%s", want, p.Output())
		}
	}
}

func TestUsageSeesABusyProcess(t *testing.T) {
	l := labtest.New(t, lab.Config{})
	p, err := l.Near.Edge.Start(exec.CommandContext(t.Context(), "sh", "-c", "while :; do :; done"))
	check(t, err)
	eventually(t, "the process uses CPU and memory", func() bool {
		u, err := p.Usage()
		check(t, err)
		return u.CPU >= 30*ms && u.Resident > 100<<10 && u.PeakResident >= u.Resident
	})
	l.Close()
	if !p.Exited() {
		t.Error("the process outlived its lab")
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !holds(); time.Sleep(10 * ms) {
		if time.Now().After(deadline) {
			t.Fatal("never happened:", what)
		}
	}
}

func TestCloseReturnsEveryDescriptor(t *testing.T) {
	config := lab.Config{Near: lab.SiteConfig{LANHosts: 1, Headerless: true}, SecondUplink: true}
	open := func() int {
		labtest.New(t, config).Close()
		files, err := filepath.Glob("/proc/self/fd/*")
		check(t, err)
		return len(files)
	}
	if first, second := open(), open(); second > first {
		t.Errorf("%d descriptors after one lab, %d after two", first, second)
	}
}

// The test runs itself again as the lab's owner, and kills that.
func TestChildrenDieWithAKilledOwner(t *testing.T) {
	const role = "LAB_TEST_OWNER"
	if os.Getenv(role) != "" {
		p, err := labtest.New(t, lab.Config{}).Near.Edge.StartConfined(exec.CommandContext(t.Context(), "sleep", "60"), unix.CAP_BPF)
		check(t, err)
		fmt.Println(p.PID())
		check(t, p.Wait(t.Context()))
		return
	}
	labtest.Require(t)
	owner := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	owner.Env = append(os.Environ(), role+"=1")
	out, err := owner.StdoutPipe()
	check(t, err)
	check(t, owner.Start())
	pid, err := bufio.NewReader(out).ReadString('\n')
	check(t, err)
	holdsNamespace := func() bool {
		_, err := os.Readlink("/proc/" + strings.TrimSpace(pid) + "/ns/net")
		return err == nil
	}
	if !holdsNamespace() {
		t.Fatalf("no child %q", pid)
	}
	check(t, owner.Process.Kill())
	_ = owner.Wait()
	eventually(t, "the child ends", func() bool { return !holdsNamespace() })
}
