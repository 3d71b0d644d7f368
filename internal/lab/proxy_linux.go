package lab

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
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

// StateDir returns where this process finds the state directory that all the
// host's proxies share.
func (h *Host) StateDir() string { return fmt.Sprintf("/proc/self/fd/%d", h.scratch.Fd()) }

// StartProxy runs `binary run flags...` with only CAP_NET_ADMIN and CAP_BPF,
// and waits until it is ready. It supplies --admin and --state-dir.
func (h *Host) StartProxy(ctx context.Context, binary string, flags ...string) (*Proxy, error) {
	const firstAdminPort = 9470
	p := &Proxy{
		Admin:  fmt.Sprint("127.0.0.1:", firstAdminPort+h.proxies.Add(1)-1),
		client: http.Client{Transport: &http.Transport{DialContext: h.DialContext, DisableKeepAlives: true}},
	}
	cmd := exec.Command(binary, append([]string{"run", "--admin", p.Admin, "--state-dir", "/proc/self/fd/3"}, flags...)...)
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
