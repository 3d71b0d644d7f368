package inject

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

const (
	usualPort = 9470
	// leastPort is the first that needs no capability.
	leastPort = 1024
	// longestWait is what a pod waits for its policy if it names no time.
	longestWait = 24 * time.Hour
)

// setupError is a fault in the Sidecar, which shows with some pods but is not theirs.
type setupError struct{ error }

// adminPort avoids the ports that the application declares.
func adminPort(p pod, asked settings) (uint16, error) {
	taken := map[string]bool{}
	for _, c := range p.application() {
		for _, port := range c.Ports {
			taken[port.ContainerPort] = true
		}
	}
	text := asked[portAnnotation]
	if text == "" {
		port := uint16(usualPort)
		for taken[fmt.Sprint(port)] {
			port++
		}
		return port, nil
	}
	port, err := strconv.ParseUint(text, 10, 16)
	if err != nil || port < leastPort {
		return 0, fmt.Errorf("annotation %s: %q is not a port from %d to 65535", portAnnotation, text, leastPort)
	}
	if taken[fmt.Sprint(port)] {
		return 0, fmt.Errorf("annotation %s: the application uses port %d", portAnnotation, port)
	}
	return uint16(port), nil
}

// argsFor returns the sidecar's arguments. An annotation's text only ever follows
// the = of one, so it cannot add a flag.
func (s Sidecar) argsFor(p pod, asked settings, port uint16) (args []string, followsControl bool, err error) {
	routes, err := s.routeArgs(asked)
	if err != nil {
		return nil, false, err
	}
	wait, err := waitArgs(asked[waitAnnotation])
	if err != nil {
		return nil, false, fmt.Errorf("annotation %s: %w", waitAnnotation, err)
	}
	followsControl = len(routes) == 0 && s.Control.Address != ""
	switch {
	case followsControl:
		routes = []string{"--xds=" + s.Control.Address}
		for _, arg := range items(find(definition(), "control", "args")) {
			routes = append(routes, arg.Value)
		}
	case len(routes) == 0 && !s.hasFlag("remote", "xds", "config"):
		return nil, false, setupError{fmt.Errorf("its sidecar would have no routes: there is no control plane (--xds), no --remote and no annotation %s", remoteAnnotation)}
	default:
		wait = nil
	}
	grace, _ := p.grace()
	args = slices.Concat(
		[]string{"run", fmt.Sprintf("--admin=:%d", port), fmt.Sprintf("--drain-timeout=%ds", max(seconds(grace-drainMargin), 1))},
		routes, s.ExtraArgs, wait)
	if s.CheckRun != nil {
		if err := s.CheckRun(args[1:]); err != nil {
			return nil, false, setupError{fmt.Errorf("the sidecar would not start with %s: %w", strings.Join(s.ExtraArgs, " "), err)}
		}
	}
	return args, followsControl, nil
}

func (s Sidecar) hasFlag(names ...string) bool {
	return slices.ContainsFunc(s.ExtraArgs, func(arg string) bool {
		name, _, _ := strings.Cut(arg, "=")
		name, isFlag := strings.CutPrefix(name, "--")
		return isFlag && slices.Contains(names, name)
	})
}

// routeArgs returns none for a pod without remotes.
func (s Sidecar) routeArgs(asked settings) ([]string, error) {
	args, err := remoteArgs(cmp.Or(asked[remoteAnnotation], strings.Join(s.Remotes, ",")))
	if err != nil {
		return nil, fmt.Errorf("annotation %s: %w", remoteAnnotation, err)
	}
	if len(args) == 0 {
		for _, key := range []string{algorithmAnnotation, splitAnnotation} {
			if asked[key] != "" {
				return nil, fmt.Errorf("annotation %s needs the annotation %s", key, remoteAnnotation)
			}
		}
		return nil, nil
	}
	if algorithm := cmp.Or(asked[algorithmAnnotation], s.Algorithm); algorithm != "" {
		if err := (cc.Settings{Algorithm: algorithm}).Validate(); err != nil {
			return nil, fmt.Errorf("annotation %s: %w", algorithmAnnotation, err)
		}
		args = append(args, "--algorithm="+algorithm)
	}
	split, err := splitArgs(cmp.Or(asked[splitAnnotation], s.Split))
	if err != nil {
		return nil, fmt.Errorf("annotation %s: %w", splitAnnotation, err)
	}
	return append(args, split...), nil
}

// splitArgs gives no flag for "", so that an image of longhaul 0.1 still starts.
func splitArgs(when string) ([]string, error) {
	if when == "" {
		return nil, nil
	}
	if _, err := units.Choice(when, config.SplitAuto, config.SplitAlways); err != nil {
		return nil, err
	}
	return []string{"--split=" + when}, nil
}

// remoteArgs turns prefixes, parted by commas or spaces, into flags.
func remoteArgs(list string) (args []string, err error) {
	for remote := range strings.FieldsSeq(strings.ReplaceAll(list, ",", " ")) {
		if _, err := units.ParsePrefix(remote); err != nil {
			return nil, err
		}
		args = append(args, "--remote="+remote)
	}
	return args, nil
}

func waitArgs(value string) ([]string, error) {
	if value == "" || isNo(value) {
		return nil, nil
	}
	wait, err := units.ParseDuration(value)
	if isYes(value) {
		wait, err = longestWait, nil
	}
	if err != nil || wait < 0 || wait > longestWait {
		return nil, errors.New(strconv.Quote(value) + " is not true, false or a time of up to 24h, such as 90s")
	}
	return []string{fmt.Sprintf("--xds-wait=%ds", seconds(wait))}, nil
}
