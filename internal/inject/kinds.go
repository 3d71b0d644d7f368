package inject

import (
	"cmp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"
)

type kind struct{ apiVersion, name string }

var (
	podKind       = kind{"v1", "Pod"}
	namespaceKind = kind{"v1", "Namespace"}
)

// podPaths says where each kind of workload keeps its pod. The group matters:
// custom resources reuse these names for other shapes. Other kinds with a pod template
// are left alone, since some, such as Knative's, refuse what the sidecar needs.
var podPaths = map[kind][]string{
	podKind:                                      {},
	{"v1", "PodTemplate"}:                        {"template"},
	{"v1", "ReplicationController"}:              {"spec", "template"},
	{"apps/v1", "Deployment"}:                    {"spec", "template"},
	{"apps/v1", "ReplicaSet"}:                    {"spec", "template"},
	{"apps/v1", "StatefulSet"}:                   {"spec", "template"},
	{"apps/v1", "DaemonSet"}:                     {"spec", "template"},
	{"batch/v1", "Job"}:                          {"spec", "template"},
	{"batch/v1", "CronJob"}:                      {"spec", "jobTemplate", "spec", "template"},
	{"argoproj.io/v1alpha1", "Rollout"}:          {"spec", "template"},
	{"apps.openshift.io/v1", "DeploymentConfig"}: {"spec", "template"},
}

// kindAt returns an object's kind. The items of a typed list, such as a
// DeploymentList, may leave theirs out.
func kindAt(object *yaml.Node, list kind) kind {
	return kind{
		cmp.Or(text(find(object, "apiVersion")), list.apiVersion),
		cmp.Or(text(find(object, "kind")), strings.TrimSuffix(list.name, "List")),
	}
}

func (k kind) isList() bool { return strings.HasSuffix(k.name, "List") }

// holdsContainers reports whether there is a list of containers anywhere in a tree.
func holdsContainers(tree *yaml.Node) (found bool) {
	walk(tree, func(node *yaml.Node) {
		found = found || slices.ContainsFunc(items(find(node, "containers")), func(c *yaml.Node) bool { return c.Kind == yaml.MappingNode })
	})
	return found
}

// metadataAt is empty if the object's is missing or malformed, which is for the API server to say.
func metadataAt(object *yaml.Node) metadata {
	var m metadata
	if node := find(object, "metadata"); node == nil || node.Decode(&m) != nil {
		return metadata{}
	}
	return m
}
