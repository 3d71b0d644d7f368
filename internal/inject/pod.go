package inject

import (
	"cmp"
	"slices"
	"time"

	"go.yaml.in/yaml/v4"
)

const (
	containerName = "longhaul"
	graceField    = "terminationGracePeriodSeconds"

	// usualGrace is Kubernetes' default. Admission cannot tell it from one that was asked for.
	usualGrace = 30 * time.Second
	// jobGrace replaces it in a pod that runs to completion. There the application exits
	// while the proxy holds its last bytes, where the kernel would have made it wait.
	jobGrace = 5 * time.Minute
	// drainMargin lets the proxy reset what is left before the kubelet kills it.
	drainMargin = 5 * time.Second
)

// pod holds the fields that decide a pod's sidecar. Decoding into it also proves
// that those which are edited have the right shape.
type pod struct {
	Metadata metadata
	Spec     struct {
		HostNetwork    bool              `yaml:"hostNetwork"`
		HostUsers      *bool             `yaml:"hostUsers"`
		GraceSeconds   *int64            `yaml:"terminationGracePeriodSeconds"`
		RestartPolicy  string            `yaml:"restartPolicy"`
		NodeSelector   map[string]string `yaml:"nodeSelector"`
		InitContainers []container       `yaml:"initContainers"`
		Containers     []container
		Volumes        []named
		OS             named
		Resources      Resources
	}
}

type named struct{ Name string }

type container struct {
	Name  string
	Ports []struct {
		ContainerPort string `yaml:"containerPort"`
	}
	Resources    Resources
	VolumeMounts []named `yaml:"volumeMounts"`
}

func (c container) isOurs() bool { return c.Name == containerName }

func decodePod(node *yaml.Node) (p pod, err error) {
	if node != nil {
		err = node.Decode(&p)
	}
	return p, err
}

func (p pod) hasSidecar() bool {
	return p.Metadata.Labels[sidecarLabel] == string(Injected) && slices.ContainsFunc(p.Spec.InitContainers, container.isOurs)
}

// application returns all containers but the sidecar.
func (p pod) application() []container {
	return slices.DeleteFunc(slices.Concat(p.Spec.InitContainers, p.Spec.Containers), container.isOurs)
}

// unfit says why the pod cannot have the sidecar, or returns "".
func (p pod) unfit() string {
	switch {
	case len(p.Spec.Containers) == 0:
		return "it has no containers"
	case p.Spec.HostNetwork:
		return "it uses the node's network, which is a gateway's job"
	case p.Spec.HostUsers != nil && !*p.Spec.HostUsers:
		return "BPF programs cannot be loaded from its user namespace"
	case cmp.Or(p.Spec.OS.Name, p.Spec.NodeSelector["kubernetes.io/os"], p.Spec.NodeSelector["beta.kubernetes.io/os"], "linux") != "linux":
		return "it does not run on Linux"
	case slices.ContainsFunc(p.Spec.Containers, container.isOurs),
		slices.ContainsFunc(p.Spec.InitContainers, container.isOurs) && !p.hasSidecar():
		return "it has its own container named " + containerName
	}
	return ""
}

// grace returns the grace period that the pod is to have, and whether that is our doing.
func (p pod) grace() (grace time.Duration, raised bool) {
	grace = usualGrace
	if p.Spec.GraceSeconds != nil {
		const longest = 1 << 32 // keeps "for ever" from overflowing
		grace = time.Duration(min(*p.Spec.GraceSeconds, longest)) * time.Second
	}
	if p.graceWasRaised() {
		grace = usualGrace
	}
	if grace == usualGrace && (p.Spec.RestartPolicy == "Never" || p.Spec.RestartPolicy == "OnFailure") {
		return jobGrace, true
	}
	return grace, false
}

func (p pod) graceWasRaised() bool {
	return p.Metadata.Annotations[graceAnnotation] != "" && p.Spec.GraceSeconds != nil && *p.Spec.GraceSeconds == seconds(jobGrace)
}

func seconds(d time.Duration) int64 { return int64(d / time.Second) }
