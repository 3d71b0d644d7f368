package inject

import (
	"fmt"
	"slices"

	"go.yaml.in/yaml/v4"
)

// addSidecar gives a Pod or a pod template the sidecar, in place of any that it has.
// After an error it is unchanged.
func (s Sidecar) addSidecar(node *yaml.Node, p pod, asked settings, namespace Namespace) error {
	spec := find(node, "spec")
	earlier := itemNamed(find(spec, "initContainers"), containerName)
	sidecar, volumes, err := s.partsFor(p, asked, namespace, find(earlier, "resources"))
	if err != nil {
		return err
	}
	setMetadata(node, "labels", sidecarLabel, string(Injected))
	removeMetadata(node, "annotations", skippedAnnotation)
	if grace, raised := p.grace(); raised {
		setMetadata(node, "annotations", graceAnnotation, "raised")
		field := ensure(spec, graceField, yaml.ScalarNode, "initContainers")
		field.Kind, field.Tag, field.Value = yaml.ScalarNode, "!!int", fmt.Sprint(seconds(grace))
	} else {
		restoreGrace(node, p)
	}

	initContainers := ensure(spec, "initContainers", yaml.SequenceNode, "containers")
	if earlier != nil {
		sidecar.HeadComment = earlier.HeadComment
		removeItem(initContainers, containerName)
	}
	// First, so that the other init containers' traffic is carried too.
	initContainers.Content = slices.Insert(initContainers.Content, 0, sidecar)

	podVolumes := ensure(spec, "volumes", yaml.SequenceNode, "")
	for _, volume := range items(volumes) {
		if itemNamed(podVolumes, text(find(volume, "name"))) == nil {
			extend(podVolumes, volume)
		}
	}
	removeVolumes(podVolumes, p, volumes)
	return nil
}

// removeSidecar takes back all that addSidecar did.
func removeSidecar(node *yaml.Node, p pod) {
	spec := find(node, "spec")
	removeItem(find(spec, "initContainers"), containerName)
	removeVolumes(find(spec, "volumes"), p, nil)
	removeIfEmpty(spec, "initContainers")
	removeIfEmpty(spec, "volumes")
	restoreGrace(node, p)
	removeMetadata(node, "labels", sidecarLabel)
	removeIfEmpty(node, "metadata")
}

// removeVolumes removes the sidecar's volumes, but for those in keep and those that
// the application mounts.
func removeVolumes(volumes *yaml.Node, p pod, keep *yaml.Node) {
	parts := definition()
	for _, ours := range slices.Concat(items(find(parts, "volumes")), items(find(parts, "control", "volumes"))) {
		name := text(find(ours, "name"))
		mounted := slices.ContainsFunc(p.application(), func(c container) bool { return slices.Contains(c.VolumeMounts, named{name}) })
		if !mounted && itemNamed(keep, name) == nil {
			removeItem(volumes, name)
		}
	}
}

func restoreGrace(node *yaml.Node, p pod) {
	if p.graceWasRaised() {
		removeKey(find(node, "spec"), graceField)
	}
	removeMetadata(node, "annotations", graceAnnotation)
}

func setMetadata(node *yaml.Node, section, key, value string) {
	pairs := ensure(ensure(node, "metadata", yaml.MappingNode, "spec"), section, yaml.MappingNode, "")
	ensure(pairs, key, yaml.ScalarNode, "").SetString(value)
}

func removeMetadata(node *yaml.Node, section, key string) {
	if pairs := find(node, "metadata", section); find(pairs, key) != nil {
		removeKey(pairs, key)
		removeIfEmpty(find(node, "metadata"), section)
	}
}
