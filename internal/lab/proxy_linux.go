package lab

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Proxy is `longhaul run` on a Host.
type Proxy struct {
	*Process
	// Admin is its admin address, on the host's loopback.
	Admin  string
	client http.Client
}

// RemoteFlags returns the flags that make a proxy take the traffic with this site.
func (s *Site) RemoteFlags() []string {
	return []string{"--remote", s.Prefixes[IPv4].String(), "--remote", s.Prefixes[IPv6].String()}
}

// WritePolicy replaces a file with a policy whose one route, "site", leads to
// this site. Each setting is a line of that route, such as "ecn: true".
func (s *Site) WritePolicy(path string, settings ...string) error {
	route := append([]string{"name: site", fmt.Sprintf("remote: [%q, %q]", s.Prefixes[IPv4], s.Prefixes[IPv6])}, settings...)
	text := "version: 1\nroutes:\n  - " + strings.Join(route, "\n    ") + "\n"
	if err := os.WriteFile(path+".new", []byte(text), 0o600); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}

// StateDir returns where this process finds the state directory that all the
// host's proxies share.
func (h *Host) StateDir() string { return fmt.Sprintf("/proc/self/fd/%d", h.scratch.Fd()) }

// ProxyStateDir is where a proxy finds its host's StateDir.
const ProxyStateDir = "/proc/self/fd/3"

// StartProxy runs `binary run flags...` with only CAP_NET_ADMIN and CAP_BPF,
// and waits until it is ready. It supplies --admin and --state-dir.
func (h *Host) StartProxy(ctx context.Context, binary string, flags ...string) (*Proxy, error) {
	const firstAdminPort = 9470
	p := &Proxy{
		Admin:  fmt.Sprint("127.0.0.1:", firstAdminPort+h.proxies.Add(1)-1),
		client: http.Client{Transport: &http.Transport{DialContext: h.DialContext, DisableKeepAlives: true}},
	}
	cmd := exec.Command(binary, append([]string{"run", "--admin", p.Admin, "--state-dir", ProxyStateDir}, flags...)...)
	cmd.ExtraFiles = []*os.File{h.scratch}
	var err error
	if p.Process, err = h.StartConfined(cmd, unix.CAP_NET_ADMIN, unix.CAP_BPF); err != nil {
		return nil, err
	}
	if err := p.awaitReady(ctx); err != nil {
		p.Kill()
		return nil, fmt.Errorf("the proxy did not start: %w\n%s", err, p.Output())
	}
	return p, nil
}

func (p *Proxy) awaitReady(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	for {
		_, err := p.Get(ctx, "/readyz")
		if err == nil {
			return nil
		}
		select {
		case <-p.done:
			return &exec.ExitError{ProcessState: p.cmd.ProcessState}
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", ctx.Err(), err)
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// Get returns the body of a page on the admin address, such as "/flows".
func (p *Proxy) Get(ctx context.Context, path string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+p.Admin+path, nil)
	if err != nil {
		return nil, err
	}
	response, err := p.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("GET %s: %s: %s", path, response.Status, body)
	}
	return body, err
}

// Metric returns the sum of a metric's series, which is zero if it has none yet.
func (p *Proxy) Metric(ctx context.Context, name string) (sum float64, err error) {
	page, err := p.Get(ctx, "/metrics")
	if err != nil {
		return 0, err
	}
	for line := range strings.SplitSeq(string(page), "\n") {
		if !strings.HasPrefix(line, name+" ") && !strings.HasPrefix(line, name+"{") {
			continue
		}
		value, err := strconv.ParseFloat(line[strings.LastIndexByte(line, ' ')+1:], 64)
		if err != nil {
			return 0, fmt.Errorf("metric %s: %w", name, err)
		}
		sum += value
	}
	return sum, nil
}
