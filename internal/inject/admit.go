package inject

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"
)

// Outcome is what became of a pod that asked for the sidecar. The first two are
// also the values of its label.
type Outcome string

// The outcomes.
const (
	Injected Outcome = "injected"
	// Skipped pods cannot have one, and run without.
	Skipped Outcome = "skipped"
	// Refused pods have a faulty annotation.
	Refused Outcome = "refused"
)

// Verdict is the answer to an object that is about to be stored.
type Verdict struct {
	// Outcome is empty but for a pod that asked for the sidecar.
	Outcome Outcome
	// Reason goes with Skipped and Refused.
	Reason   string
	Warnings []string
	// Patch is a JSON patch, or nil.
	Patch []byte
}

// Admit judges an object, given as JSON. Only a Pod is ever changed or refused. A
// workload gets the warnings that its pods will, since nobody reads those.
func (s Sidecar) Admit(object []byte, namespace Namespace) (Verdict, error) {
	documents, ok := parseJSON(object)
	if !ok {
		return Verdict{}, errors.New("the object is not JSON")
	}
	root := documents[0]
	kind := kindAt(root, kind{})
	path, known := podPaths[kind]
	switch {
	case kind == namespaceKind:
		return Verdict{Warnings: namespaceWarnings(metadataAt(root))}, nil
	case !known:
		return Verdict{}, nil
	}
	node := find(root, path...)
	p, err := decodePod(node)
	if err != nil {
		return Verdict{}, err
	}
	original := bareCopy(root)
	verdict := s.admitPod(node, p, namespace)
	if kind != podKind {
		if verdict.Outcome == Refused {
			verdict.Warnings = append(verdict.Warnings, "its pods will be refused: "+verdict.Reason)
		}
		return Verdict{Warnings: append(verdict.Warnings, misplaced(metadataAt(root), p.Metadata)...)}, nil
	}
	verdict.Patch, err = patchBetween(original, root)
	return verdict, err
}

func (s Sidecar) admitPod(node *yaml.Node, p pod, namespace Namespace) (v Verdict) {
	if _, static := p.Metadata.Annotations["kubernetes.io/config.mirror"]; static || p.hasSidecar() {
		return v
	}
	var asked settings
	asked, v.Warnings = p.Metadata.settings()
	choice, chosen := asked[injectLabel]
	_, labelled := p.Metadata.Labels[injectLabel]
	switch inherits := !labelled && isYes(namespace.Labels[injectLabel]); {
	case isYes(choice) || inherits && !chosen:
		v.Reason = cmp.Or(p.unfit(), namespace.unfit())
	case inherits: // To a selector it looks like a pod that wants one, so it is marked.
		v.Reason = "it has opted out"
	case !chosen && len(asked) > 0:
		v.Warnings = append(v.Warnings, fmt.Sprintf("%s has no effect without the label %s=enabled on the pod or its namespace",
			slices.Sorted(maps.Keys(asked))[0], injectLabel))
		return v
	default:
		return v
	}
	if v.Reason == "" {
		err := s.addSidecar(node, p, asked, namespace)
		if err == nil {
			v.Outcome = Injected
			return v
		}
		v.Reason = err.Error()
		if _, ours := errors.AsType[setupError](err); !ours {
			v.Outcome = Refused
			return v
		}
	}
	if node != nil {
		setMetadata(node, "labels", sidecarLabel, string(Skipped))
		setMetadata(node, "annotations", skippedAnnotation, v.Reason)
	}
	v.Outcome, v.Warnings = Skipped, append(v.Warnings, "no sidecar: "+v.Reason)
	return v
}

// editedFields are all that differ in a pod with the sidecar.
var editedFields = [][]string{
	{"metadata", "labels"}, {"metadata", "annotations"}, {"spec", graceField}, {"spec", "initContainers"}, {"spec", "volumes"},
}

// patchBetween returns an RFC 6902 patch that replaces each field that has changed.
func patchBetween(before, after *yaml.Node) ([]byte, error) {
	type operation struct {
		Op    string `json:"op"`
		Path  string `json:"path"`
		Value any    `json:"value,omitempty"`
	}
	var patch []operation
	for _, field := range editedFields {
		var values [2]any
		for i, tree := range []*yaml.Node{before, after} {
			if node := find(tree, field...); node != nil {
				if err := node.Decode(&values[i]); err != nil {
					return nil, err
				}
			}
		}
		switch path := "/" + strings.Join(field, "/"); {
		case reflect.DeepEqual(values[0], values[1]):
		case values[1] == nil:
			patch = append(patch, operation{"remove", path, nil})
		default:
			patch = append(patch, operation{"add", path, values[1]})
		}
	}
	if patch == nil {
		return nil, nil
	}
	return json.Marshal(patch)
}
