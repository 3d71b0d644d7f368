package inject

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"

	"go.yaml.in/yaml/v4"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

// LeastMemory is the smallest memory limit with which the proxy starts.
const LeastMemory cc.Bytes = 64 << 20

type resource string

const (
	cpu    resource = "cpu"
	memory resource = "memory"
)

func requestAnnotation(r resource) string { return "longhaul/" + string(r) + "-request" }
func limitAnnotation(r resource) string   { return "longhaul/" + string(r) + "-limit" }

// quantity is an amount as Kubernetes writes it. It is empty if unset.
type quantity string

var (
	quantityForm = regexp.MustCompile(`^\+?((?:[0-9]+[.]?[0-9]*|[.][0-9]+)(?:[eE][+-]?[0-9]+)?)([numkMGTPE]|[KMGTPE]i)?$`)
	multiples    = map[string]float64{
		"n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15, "E": 1e18,
		"Ki": 1 << 10, "Mi": 1 << 20, "Gi": 1 << 30, "Ti": 1 << 40, "Pi": 1 << 50, "Ei": 1 << 60,
	}
	exponentAndSuffix = regexp.MustCompile(`[eE].*[0-9][a-zA-Z]`)
)

// amount is NaN for what is unset or no quantity, so that no comparison with it holds.
func (q quantity) amount() float64 {
	parts := quantityForm.FindStringSubmatch(string(q))
	if parts == nil || exponentAndSuffix.MatchString(string(q)) {
		return math.NaN()
	}
	number, err := strconv.ParseFloat(parts[1], 64)
	if err != nil {
		return math.NaN()
	}
	return number * multiples[parts[2]]
}

func (q quantity) check() error {
	if q != "" && math.IsNaN(q.amount()) {
		return fmt.Errorf("%q is not a quantity such as 500m, 2, 512Mi or 1G", q)
	}
	return nil
}

// Resources are those of a container or a pod.
type Resources struct {
	Requests map[resource]quantity `yaml:"requests,omitempty"`
	Limits   map[resource]quantity `yaml:"limits,omitempty"`
}

// Check reports what the API server or the proxy would refuse. The error starts with a field's path.
func (r Resources) Check() error {
	for _, name := range slices.Concat(slices.Sorted(maps.Keys(r.Limits)), slices.Sorted(maps.Keys(r.Requests))) {
		if err := checkPair(name, r.Requests[name], r.Limits[name], "requests."+string(name), "limits."+string(name)); err != nil {
			return err
		}
	}
	return nil
}

func checkPair(name resource, request, limit quantity, requestField, limitField string) error {
	if err := request.check(); err != nil {
		return fmt.Errorf("%s: %w", requestField, err)
	}
	switch err := limit.check(); {
	case err != nil:
		return fmt.Errorf("%s: %w", limitField, err)
	case name == memory && limit.amount() < float64(LeastMemory):
		return fmt.Errorf("%s: %s is too small: the least is %s", limitField, limit, units.FormatSize(LeastMemory))
	case request.amount() > limit.amount():
		return fmt.Errorf("%s: %s is less than %s, which is %s", limitField, limit, requestField, request)
	}
	return nil
}

// fitResources edits the sidecar's resources to suit its pod.
func fitResources(node *yaml.Node, p pod, asked settings, namespace Namespace) error {
	var usual Resources
	if err := node.Decode(&usual); err != nil {
		return err
	}
	for _, name := range []resource{cpu, memory} {
		askedRequest, askedLimit := quantity(asked[requestAnnotation(name)]), quantity(asked[limitAnnotation(name)])
		if err := checkPair(name, askedRequest, askedLimit, requestAnnotation(name), limitAnnotation(name)); err != nil {
			return fmt.Errorf("annotation %w", err)
		}
		request, limit := usual.Requests[name], usual.Limits[name]
		// The containers of a pod with resources of its own must fit into those.
		if whole := p.Spec.Resources; whole.Requests[name] != "" || whole.Limits[name] != "" {
			request = "0"
			if limit.amount() > whole.Limits[name].amount() {
				limit = whole.Limits[name]
			}
		}
		request, limit = cmp.Or(askedRequest, request), cmp.Or(askedLimit, limit)
		if name == cpu && limit == "" {
			limit = cpuLimitUnderQuota(p, namespace)
		}
		if request.amount() > limit.amount() {
			request = cmp.Or(askedRequest, limit)
			limit = request
		}
		setQuantity(node, "requests", name, request)
		setQuantity(node, "limits", name, limit)
	}
	return nil
}

// cpuLimitUnderQuota returns a limit only if the pod would be refused without one. The
// application's own suits the namespace, and one core carries several Gbit/s.
func cpuLimitUnderQuota(p pod, namespace Namespace) (limit quantity) {
	const oneCore = "1"
	for _, c := range p.application() {
		switch own := c.Resources.Limits[cpu]; {
		case own == "":
			return ""
		case limit == "" || own.amount() > limit.amount():
			limit = own
		}
	}
	if namespace.NeedsCPULimit == nil || !namespace.NeedsCPULimit() {
		return ""
	}
	if limit.amount() > quantity(oneCore).amount() {
		return oneCore
	}
	return limit
}

func setQuantity(resources *yaml.Node, section string, name resource, q quantity) {
	if q != "" && text(find(resources, section, string(name))) != string(q) {
		value := ensure(ensure(resources, section, yaml.MappingNode, ""), string(name), yaml.ScalarNode, "")
		value.SetString(string(q))
		value.Style = yaml.DoubleQuotedStyle
	}
}
