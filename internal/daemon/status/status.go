// Package status shows a proxy's flows, or a control server's nodes, to an operator.
package status

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/longhaul-proxy/longhaul/internal/daemon/admin"
	"github.com/longhaul-proxy/longhaul/internal/daemon/logging"
	"github.com/longhaul-proxy/longhaul/proxy"
)

const (
	watchInterval = time.Second
	clearScreen   = "\x1b[H\x1b[2J"
)

// Options hold the flags of "longhaul status".
type Options struct {
	// Admin is the address that the other process was given.
	Admin              string
	Nodes, JSON, Watch bool
}

// Show writes one report or, with Watch, one a second until ctx ends. A single
// report fails while the proxy waits for its first policy, which makes it a startup probe.
func Show(ctx context.Context, out io.Writer, o Options) error {
	prefix := ""
	if o.Watch && !o.JSON && logging.IsTerminal(out) {
		prefix = clearScreen
	}
	for first := true; ; first = false {
		text, err := report(ctx, o)
		switch {
		case o.Watch && ctx.Err() != nil:
			return nil
		case err != nil && (first || o.JSON):
			return err
		case err != nil: // A watch outlasts a restart.
			text = err.Error() + "\n"
		}
		if _, err := io.WriteString(out, prefix+text); err != nil || !o.Watch {
			return err
		}
		if prefix == "" && !o.JSON {
			prefix = "\n"
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(watchInterval):
		}
	}
}

// explained is a flow as --json shows it.
type explained struct {
	proxy.Flow
	Explanation string `json:"explanation"`
}

func report(ctx context.Context, o Options) (string, error) {
	if o.Nodes {
		return render(ctx, o, "/nodes", nodeTable, nil)
	}
	flows, err := render(ctx, o, "/flows", flowTable, func(f proxy.Flow) any { return explained{f, Explain(f)} })
	if err != nil || o.JSON {
		return flows, err
	}
	var policy admin.PolicyState
	switch err := fetch(ctx, o.Admin, "/policy", &policy); {
	case errors.Is(err, errNotServed): // by an older proxy
	case err != nil:
		return "", err
	case policy.Awaited && !o.Watch:
		return "", fmt.Errorf("waiting for a policy: there is none yet, because %s", printable(policy.Cause))
	case policy.Reason == admin.NotRunning:
		return fmt.Sprintf("All traffic goes direct, because %s.\n", printable(policy.Cause)), nil
	case policy.Version == "":
		return fmt.Sprintf("No policy yet, because %s.\nAll traffic goes direct.\n", printable(policy.Cause)), nil
	default:
		flows = policyLine(policy) + flows
	}
	obstacles, err := render(ctx, o, "/obstacles", obstacleList, nil)
	if errors.Is(err, errNotServed) {
		return flows, nil
	}
	return flows + obstacles, err
}

func policyLine(p admin.PolicyState) string {
	routes := fmt.Sprintf("%d routes", p.Routes)
	switch p.Routes {
	case 0:
		routes = "no routes, so all traffic goes direct"
	case 1:
		routes = "1 route"
	}
	return fmt.Sprintf("Policy %s (%s): %s.\n", printable(p.Version), printable(p.Source), routes)
}

// render fetches a listing. For JSON, extend may add to each item.
func render[T any](ctx context.Context, o Options, path string, table func([]T) string, extend func(T) any) (string, error) {
	var items []T
	if err := fetch(ctx, o.Admin, path, &items); err != nil {
		return "", err
	}
	if !o.JSON {
		return table(items), nil
	}
	objects := make([]any, len(items))
	for i, item := range items {
		if objects[i] = item; extend != nil {
			objects[i] = extend(item)
		}
	}
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	if !o.Watch {
		encoder.SetIndent("", "  ")
	}
	err := encoder.Encode(objects)
	return text.String(), err
}

var errNotServed = errors.New("does not serve")

// direct ignores HTTP_PROXY, since the address is this host's.
var direct = &http.Client{Transport: &http.Transport{}, Timeout: 10 * time.Second}

func fetch[T any](ctx context.Context, address, path string, into *T) error {
	host, port, err := net.SplitHostPort(strings.TrimSuffix(strings.TrimPrefix(address, "http://"), "/"))
	if err != nil {
		return fmt.Errorf("--admin %q is not HOST:PORT", address)
	}
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1"
	}
	address = net.JoinHostPort(host, port)
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+path, nil)
	if err != nil {
		return err
	}
	response, err := direct.Do(request)
	if err != nil {
		if wrapper, ok := errors.AsType[*url.Error](err); ok {
			err = wrapper.Err
		}
		return fmt.Errorf("no answer from %s; is longhaul running in this network namespace, with that --admin? (%w)", address, err)
	}
	defer func() { _ = response.Body.Close() }()
	switch response.StatusCode {
	case http.StatusOK:
	case http.StatusNotFound:
		return fmt.Errorf(`%s %w %s: "longhaul run" lists flows, and "longhaul control" lists --nodes`, address, errNotServed, path)
	default:
		reason, _ := io.ReadAll(io.LimitReader(response.Body, 200))
		return fmt.Errorf("%s answered %s: %s", address, response.Status, printable(strings.TrimSpace(string(reason))))
	}
	if err := json.NewDecoder(response.Body).Decode(into); err != nil {
		return fmt.Errorf("%s did not send a complete listing: %w", address, err)
	}
	return nil
}
