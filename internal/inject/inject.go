// Package inject gives pods the longhaul sidecar: in manifests, for `longhaul inject`,
// and as they are created, for the admission webhook.
package inject

import (
	"cmp"
	"fmt"
	"strings"

	"go.yaml.in/yaml/v4"

	"github.com/longhaul-proxy/longhaul/internal/units"
)

// Result is a rewritten stream of manifests.
type Result struct {
	Manifests []byte
	// Injected counts the workloads that now have the sidecar, and Removed those that have lost it.
	Injected, Removed int
	// Skipped names each other workload, and says why it has none.
	Skipped []string
	// Warnings are about near misses of labels and annotations, and faults in what was only copied.
	Warnings []string
}

// Rewrite gives every workload in manifests, YAML or JSON, the sidecar. One from an
// earlier call is replaced, but keeps its resources, or is removed if the pod should
// no longer have one. Other YAML documents are copied byte for byte.
func Rewrite(manifests []byte, s Sidecar) (Result, error) {
	if err := s.Check(); err != nil {
		return Result{}, err
	}
	return (&rewriter{sidecar: &s}).rewrite(manifests)
}

// Undo takes the sidecar out of every workload in manifests.
func Undo(manifests []byte) (Result, error) { return new(rewriter).rewrite(manifests) }

type rewriter struct {
	// sidecar is nil for Undo.
	sidecar *Sidecar
	result  Result
}

func (r *rewriter) rewrite(manifests []byte) (Result, error) {
	out, faults, err := editStream(manifests, r.editDocument)
	if err != nil {
		return Result{}, err
	}
	for _, fault := range faults {
		r.warn("a faulty document was copied as it is", strings.Join(strings.Fields(fault.Error()), " "))
	}
	r.result.Manifests = out
	return r.result, nil
}

func (r *rewriter) warn(subject string, warnings ...string) {
	for _, warning := range warnings {
		r.result.Warnings = append(r.result.Warnings, subject+": "+warning)
	}
}

func (r *rewriter) editDocument(root *yaml.Node) (changed bool, err error) {
	before := r.result.Injected + r.result.Removed
	// A selector may share its labels with the pod by an alias, and must not change with them.
	expandAliases(root)
	err = r.editObject(root, kind{})
	return r.result.Injected+r.result.Removed > before, err
}

func (r *rewriter) editObject(object *yaml.Node, list kind) error {
	kind := kindAt(object, list)
	name := units.Printable(strings.TrimSpace(cmp.Or(kind.name, "an object without a kind") + " " + text(find(object, "metadata", "name"))))
	path, edited := podPaths[kind]
	switch listed := items(find(object, "items")); {
	case kind.isList() && listed != nil:
		for _, item := range listed {
			if err := r.editObject(item, kind); err != nil {
				return err
			}
		}
	case edited:
		if err := r.editWorkload(object, path, name); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	case r.sidecar == nil:
	case kind == namespaceKind:
		r.warn(name, namespaceWarnings(metadataAt(object))...)
	case holdsContainers(object):
		r.result.Skipped = append(r.result.Skipped, fmt.Sprintf("%s: its kind is unknown in %q; label its pods %s=enabled for the webhook", name, kind.apiVersion, injectLabel))
	}
	return nil
}

func (r *rewriter) editWorkload(object *yaml.Node, path []string, name string) error {
	node := find(object, path...)
	p, err := decodePod(node)
	if err != nil {
		return err
	}
	if r.sidecar != nil {
		asked, warnings := p.Metadata.settings()
		if len(path) > 0 {
			warnings = append(warnings, misplaced(metadataAt(object), p.Metadata)...)
		}
		r.warn(name, warnings...)
		reason := p.unfit()
		if value, set := asked[injectLabel]; set && !isYes(value) {
			reason = fmt.Sprintf("it is labelled %s=%s", injectLabel, units.Printable(value))
		}
		if reason == "" {
			r.result.Injected++
			return r.sidecar.addSidecar(node, p, asked, Namespace{})
		}
		if p.hasSidecar() {
			reason += ", so the one that it had is removed"
		}
		r.result.Skipped = append(r.result.Skipped, name+": "+reason)
	}
	if p.hasSidecar() {
		removeSidecar(node, p)
		r.result.Removed++
	}
	return nil
}
