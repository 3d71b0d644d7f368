package deploy

import (
	"bufio"
	"errors"
	"io"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	utilyaml "k8s.io/apimachinery/pkg/util/yaml"
	"k8s.io/client-go/kubernetes/scheme"
	"sigs.k8s.io/yaml"
)

const (
	releaseNamespace = "longhaul-system"
	imageRepository  = "registry.example.com/longhaul"
	controlHost      = "longhaul-control.longhaul-system.svc"
)

var helmBinary = sync.OnceValues(func() (string, error) {
	path, err := output(exec.Command("go", "tool", "-n", "helm"))
	return strings.TrimSpace(path), err
})

// helm runs the version in go.mod, without the user's configuration and clusters.
func helm(t *testing.T, args ...string) (string, error) {
	t.Helper()
	binary, err := helmBinary()
	check(t, err)
	cmd := exec.CommandContext(t.Context(), binary, args...)
	cmd.Env = []string{"HOME=" + t.TempDir(), "KUBECONFIG=" + filepath.Join(dist, "no-cluster")}
	return output(cmd)
}

// chartArgs are those of an installation with the given values, in YAML.
func chartArgs(t *testing.T, values string) []string {
	t.Helper()
	return []string{
		chartDir, "--namespace", releaseNamespace,
		"--values", tempFile(t, "image: {repository: "+imageRepository+"}"), "--values", tempFile(t, values),
	}
}

func template(t *testing.T, values string, flags ...string) (string, error) {
	t.Helper()
	return helm(t, append(append([]string{"template", "longhaul"}, chartArgs(t, values)...), flags...)...)
}

// render leaves out the hooks.
func render(t *testing.T, values string, flags ...string) []runtime.Object {
	t.Helper()
	manifests, err := template(t, values, append(flags, "--no-hooks")...)
	check(t, err)
	return decode(t, manifests)
}

// renderWithPolicy injects by the admission policy, which an apiServer can run.
func renderWithPolicy(t *testing.T, values string) []runtime.Object {
	t.Helper()
	return render(t, values, "--set", "injection.method=admissionPolicy")
}

func configMap(t *testing.T, objects []runtime.Object, name string) map[string]string {
	t.Helper()
	for _, found := range all[*corev1.ConfigMap](objects) {
		if found.Name == name {
			return found.Data
		}
	}
	t.Fatal("there is no ConfigMap", name)
	return nil
}

// decode refuses unknown and repeated fields. Only the Prometheus operator's kinds stay untyped.
func decode(t *testing.T, manifests string) (objects []runtime.Object) {
	t.Helper()
	strict := serializer.NewCodecFactory(scheme.Scheme, serializer.EnableStrict).UniversalDeserializer()
	documents := utilyaml.NewYAMLReader(bufio.NewReader(strings.NewReader(manifests)))
	for {
		document, err := documents.Read()
		if errors.Is(err, io.EOF) {
			return objects
		}
		check(t, err)
		var untyped unstructured.Unstructured
		check(t, yaml.UnmarshalStrict(document, &untyped.Object))
		switch {
		case untyped.Object == nil:
		case untyped.GetAPIVersion() == "monitoring.coreos.com/v1":
			objects = append(objects, &untyped)
		default:
			object, _, err := strict.Decode(document, nil, nil)
			if err != nil {
				t.Fatalf("%v in:\n%s", err, document)
			}
			objects = append(objects, object)
		}
	}
}

func all[T runtime.Object](objects []runtime.Object) (found []T) {
	for _, object := range objects {
		if typed, ok := object.(T); ok {
			found = append(found, typed)
		}
	}
	return found
}

func only[T runtime.Object](t *testing.T, objects []runtime.Object) T {
	t.Helper()
	found := all[T](objects)
	if len(found) != 1 {
		t.Fatalf("%d objects of %T, want one", len(found), found)
	}
	return found[0]
}

// podManifest is a Pod with further fields, in YAML's flow style, of its metadata and spec.
func podManifest(metadata, spec string) string {
	return "{apiVersion: v1, kind: Pod, metadata: {name: app, " + metadata + "}, spec: {containers: [{name: app, image: app}], " + spec + "}}"
}

func newPod(t *testing.T, metadata, spec string) *corev1.Pod {
	t.Helper()
	return only[*corev1.Pod](t, decode(t, "---\n# YAML, not JSON\n"+podManifest(metadata, spec)))
}
