package inject

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/longhaul-proxy/longhaul/internal/units"
)

// The label and the annotations that users set on a pod.
const (
	injectLabel         = "longhaul/inject"
	remoteAnnotation    = "longhaul/remote"
	algorithmAnnotation = "longhaul/algorithm"
	splitAnnotation     = "longhaul/split"
	waitAnnotation      = "longhaul/wait-for-policy"
	portAnnotation      = "longhaul/admin-port"
)

// Those that longhaul sets.
const (
	sidecarLabel      = "longhaul/sidecar"
	skippedAnnotation = "longhaul/skipped"
	// graceAnnotation marks a grace period as ours to take back.
	graceAnnotation = "longhaul/grace-period"
)

var (
	userKeys = []string{
		injectLabel, remoteAnnotation, algorithmAnnotation, splitAnnotation, waitAnnotation, portAnnotation,
		requestAnnotation(cpu), limitAnnotation(cpu), requestAnnotation(memory), limitAnnotation(memory),
	}
	ownKeys = []string{sidecarLabel, skippedAnnotation, graceAnnotation}

	// ourKey matches the keys that may be meant for longhaul.
	ourKey = regexp.MustCompile(`(?i)^long-?h[aul]{2,4}([.][a-z.]+/|/|[-_.]inject)`)

	yes = []string{"enabled", "enable", "true", "yes", "on", "1"}
	no  = []string{"disabled", "disable", "false", "no", "off", "0"}
)

func isYes(value string) bool { return slices.Contains(yes, strings.ToLower(value)) }
func isNo(value string) bool  { return slices.Contains(no, strings.ToLower(value)) }

type metadata struct{ Labels, Annotations map[string]string }

// entry is a label or an annotation that is meant for longhaul.
type entry struct {
	kind, key, value string
	// meant is the key of userKeys that is nearest, if any is near.
	meant string
}

func kindOf(key string) string {
	if key == injectLabel {
		return "label"
	}
	return "annotation"
}

func (e entry) String() string { return e.kind + " " + units.Printable(e.key) }

func (e entry) known() bool { return strings.EqualFold(e.key, e.meant) }

func (e entry) exact() bool { return e.key == e.meant && e.kind == kindOf(e.key) }

// ignored is the warning for an entry that is not known.
func (e entry) ignored() string {
	if e.meant == "" {
		return fmt.Sprintf("%s means nothing to longhaul and is ignored", e)
	}
	return fmt.Sprintf("%s is ignored; did you mean the %s %s?", e, kindOf(e.meant), e.meant)
}

func (m metadata) entries() []entry {
	return append(entriesOf("label", m.Labels), entriesOf("annotation", m.Annotations)...)
}

func entriesOf(kind string, pairs map[string]string) (entries []entry) {
	var names []string
	for _, key := range userKeys {
		names = append(names, strings.TrimPrefix(key, "longhaul/"))
	}
	for _, key := range slices.Sorted(maps.Keys(pairs)) {
		if !ourKey.MatchString(key) || slices.Contains(ownKeys, key) {
			continue
		}
		e := entry{kind: kind, key: key, value: strings.TrimSpace(pairs[key])}
		prefix, name, prefixed := strings.Cut(key, "/")
		if !prefixed || strings.HasPrefix(strings.ToLower(name), "inject") {
			e.meant = injectLabel
		} else if nearest, ok := units.Nearest(name, names); ok {
			e.meant = "longhaul/" + nearest
		} else if strings.Contains(prefix, ".") {
			continue // It is somebody else's domain.
		}
		entries = append(entries, e)
	}
	return entries
}

// settings are the values that a pod gives to userKeys.
type settings map[string]string

// settings honours a key in the wrong case, and a label for an annotation or the
// reverse, unless the right one is there too. Every near miss has a warning.
func (m metadata) settings() (s settings, warnings []string) {
	s = settings{}
	entries := m.entries()
	for _, e := range entries {
		overruled := slices.ContainsFunc(entries, func(other entry) bool { return other.exact() && other.meant == e.meant })
		switch {
		case e.exact():
			s[e.meant] = e.value
		case !e.known() || overruled:
			warnings = append(warnings, e.ignored())
		default:
			s[e.meant] = e.value
			warnings = append(warnings, fmt.Sprintf("%s is taken for the %s %s", e, kindOf(e.meant), e.meant))
		}
	}
	if value, set := s[injectLabel]; set {
		warnings = append(warnings, unclear(value)...)
	}
	return s, warnings
}

func unclear(inject string) (warnings []string) {
	if isYes(inject) || isNo(inject) {
		return nil
	}
	return []string{fmt.Sprintf("%s=%q is neither enabled nor disabled, so it counts as disabled", injectLabel, inject)}
}

// misplaced warns of the keys on a workload that its pod template lacks.
func misplaced(workload, template metadata) (warnings []string) {
	ofPod, _ := template.settings()
	for _, e := range workload.entries() {
		if _, there := ofPod[e.meant]; !there {
			warnings = append(warnings, fmt.Sprintf("%s has no effect on the workload itself; it belongs in its pod template", e))
		}
	}
	return warnings
}
