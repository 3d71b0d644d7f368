package inject

import "fmt"

const enforceLabel = "pod-security.kubernetes.io/enforce"

// Namespace is what admission knows of a pod's surroundings.
type Namespace struct {
	Labels map[string]string
	// NeedsCPULimit reports whether a quota refuses containers without one.
	NeedsCPULimit func() bool
}

// unfit says why no pod in the namespace can have the sidecar, or returns "".
func (n Namespace) unfit() string {
	if level := n.Labels[enforceLabel]; level == "baseline" || level == "restricted" {
		return fmt.Sprintf("the namespace enforces the Pod Security level %s, which forbids it; the gateway needs nothing of pods", level)
	}
	return ""
}

// namespaceWarnings covers a Namespace object. Selectors see only its exact label.
func namespaceWarnings(m metadata) (warnings []string) {
	for _, e := range m.entries() {
		switch {
		case e.meant != injectLabel:
			warnings = append(warnings, fmt.Sprintf("%s has no effect on a namespace, which takes only the label %s", e, injectLabel))
		case !e.exact():
			warnings = append(warnings, e.ignored())
		default:
			warnings = append(warnings, unclear(e.value)...)
		}
	}
	if reason := (Namespace{Labels: m.Labels}).unfit(); reason != "" && isYes(m.Labels[injectLabel]) {
		warnings = append(warnings, "no sidecar for its pods: "+reason)
	}
	return warnings
}
