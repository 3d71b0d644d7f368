package deploy

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/moby/profiles/seccomp"
	"github.com/opencontainers/runtime-spec/specs-go"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime"
)

// unpackedImage is the runtime bundle that umoci makes of `make image`'s archive.
var unpackedImage = sync.OnceValues(func() (string, error) {
	if err := release("image"); err != nil {
		return "", err
	}
	cmd := exec.Command("sh", "-ec", `mkdir layout; tar -xf *.oci.tar -C layout; umoci unpack --image "layout:$(umoci list --layout layout)" bundle`)
	cmd.Dir = dist
	_, err := output(cmd)
	return filepath.Join(dist, "bundle"), err
})

// kubelet runs the chart's containers under runc, as a kubelet and containerd would.
type kubelet struct {
	t       *testing.T
	network network
	chart   []runtime.Object
	bundle  string
}

func newKubelet(t *testing.T, lanHosts int, values string) *kubelet {
	t.Helper()
	needRoot(t)
	needPrograms(t, "make", "buildah", "umoci", "runc")
	bundle, err := unpackedImage()
	check(t, err)
	return &kubelet{t, newNetwork(t, lanHosts), renderWithPolicy(t, values), bundle}
}

// container is a running container of a pod.
type container struct {
	*sandbox
	node *kubelet
	pod  *corev1.Pod
	spec corev1.Container
	on   host
}

// start runs a pod's container in a host's network, and waits until its probes pass.
func (k *kubelet) start(pod *corev1.Pod, spec corev1.Container, on host) *container {
	k.t.Helper()
	c := &container{sandbox: newSandbox(k.t), node: k, pod: pod, spec: spec, on: on}
	c.run(c.runtimeSpec())
	for _, probe := range []*corev1.Probe{spec.StartupProbe, spec.ReadinessProbe, spec.LivenessProbe} {
		if probe != nil {
			c.await(probe)
		}
	}
	return c
}

// get asks from outside the pod, as probes and Prometheus do.
func (c *container) get(port int32, path string) (string, error) {
	from := c.node.network.Router
	if c.on == from {
		from = c.node.network.Edge
	}
	return from.get(c.on, port, path)
}

func (c *container) await(probe *corev1.Probe) {
	c.t.Helper()
	eventually(c.t, 30*time.Second, func() error {
		select {
		case <-c.exited:
			c.t.Fatalf("%s ended: %v", c.spec.Name, c.exitErr)
		default:
		}
		if probe.Exec != nil {
			_, err := c.tryExec(probe.Exec.Command...)
			return err
		}
		_, err := c.get(probe.HTTPGet.Port.IntVal, probe.HTTPGet.Path)
		return err
	})
}

// metrics scrapes the port that the PodMonitors name.
func (c *container) metrics() string {
	c.t.Helper()
	i := slices.IndexFunc(c.spec.Ports, func(p corev1.ContainerPort) bool { return p.Name == metricsPort })
	if i < 0 {
		c.t.Fatalf("%s has no port %s", c.spec.Name, metricsPort)
	}
	page, err := c.get(c.spec.Ports[i].ContainerPort, "/metrics")
	check(c.t, err)
	return page
}

// stop expects a clean exit within the pod's grace period.
func (c *container) stop() {
	c.t.Helper()
	grace := 30 * time.Second
	if seconds := c.pod.Spec.TerminationGracePeriodSeconds; seconds != nil {
		grace = time.Duration(*seconds) * time.Second
	}
	check(c.t, c.runc.Process.Signal(syscall.SIGTERM)) // runc passes it on
	select {
	case <-c.exited:
		check(c.t, c.exitErr)
	case <-time.After(grace):
		c.t.Fatalf("%s outlived its grace period", c.spec.Name)
	}
}

// runtimeSpec takes the entry point and PATH from the image, and all else from the pod.
func (c *container) runtimeSpec() *specs.Spec {
	var s specs.Spec
	check(c.t, json.Unmarshal([]byte(readFile(c.t, filepath.Join(c.node.bundle, "config.json"))), &s))
	security := c.spec.SecurityContext
	run(c.t, "cp", "-a", filepath.Join(c.node.bundle, "rootfs"), c.dir)
	s.Root = &specs.Root{Path: "rootfs", Readonly: *security.ReadOnlyRootFilesystem}
	s.Hostname = c.pod.Name

	env, args := c.expand()
	var capabilities []string
	for _, added := range security.Capabilities.Add {
		capabilities = append(capabilities, "CAP_"+string(added))
	}
	s.Process = &specs.Process{
		Args: append(s.Process.Args, args...), Env: append(s.Process.Env, env...), Cwd: "/",
		User:            specs.User{UID: uint32(*security.RunAsUser)},
		NoNewPrivileges: !*security.AllowPrivilegeEscalation,
		// Like containerd, no inheritable or ambient ones.
		Capabilities: &specs.LinuxCapabilities{Bounding: capabilities, Permitted: capabilities, Effective: capabilities},
	}
	s.Linux.Namespaces = namespacesOn(c.on)
	s.Linux.Resources.Memory = &specs.LinuxMemory{Limit: new(c.spec.Resources.Limits.Memory().Value())}
	if security.SeccompProfile.Type == corev1.SeccompProfileTypeRuntimeDefault {
		var err error
		s.Linux.Seccomp, err = seccomp.GetDefaultProfile(&s) // Docker's, from which containerd's derives
		check(c.t, err)
	}

	// The control plane runs on the router, and a hosts file stands in for its Service.
	s.Mounts = append(s.Mounts, bind(tempFile(c.t, fmt.Sprintln(c.node.network.Router.Addr, controlHost)), "/etc/hosts", true))
	if c.pod.Spec.ServiceAccountName != "" {
		c.connectToAPIServer(&s)
	}
	for _, mount := range c.spec.VolumeMounts {
		s.Mounts = append(s.Mounts, bind(c.volume(mount.Name), mount.MountPath, mount.ReadOnly))
	}
	return &s
}

// expand resolves the downward API and $(NAME) references.
func (c *container) expand() (env, args []string) {
	fields := map[string]string{"metadata.name": c.pod.Name, "metadata.namespace": c.pod.Namespace, "spec.nodeName": "node-1"}
	var references []string
	for _, v := range c.spec.Env {
		switch {
		case v.ValueFrom == nil:
		case v.ValueFrom.ResourceFieldRef != nil:
			limit := c.spec.Resources.Limits[corev1.ResourceName(strings.TrimPrefix(v.ValueFrom.ResourceFieldRef.Resource, "limits."))]
			v.Value = fmt.Sprint(limit.Value())
		default:
			v.Value = fields[v.ValueFrom.FieldRef.FieldPath]
		}
		env, references = append(env, v.Name+"="+v.Value), append(references, "$("+v.Name+")", v.Value)
	}
	for _, arg := range c.spec.Args {
		args = append(args, strings.NewReplacer(references...).Replace(arg))
	}
	return env, args
}

// volume prepares one of the pod's volumes and returns its path.
func (c *container) volume(name string) string {
	i := slices.IndexFunc(c.pod.Spec.Volumes, func(v corev1.Volume) bool { return v.Name == name })
	if i < 0 {
		c.t.Fatalf("the pod has no volume %s", name)
	}
	v, dir := c.pod.Spec.Volumes[i], filepath.Join(c.dir, name)
	if v.HostPath != nil && *v.HostPath.Type == corev1.HostPathCharDev {
		return v.HostPath.Path
	}
	check(c.t, os.Mkdir(dir, 0o755))
	if v.Projected != nil {
		token := v.Projected.Sources[0].ServiceAccountToken
		writeFiles(c.t, dir, map[string]string{token.Path: tokenFor(token.Audience)})
	}
	for _, secret := range all[*corev1.Secret](c.node.chart) {
		if v.Secret != nil && v.Secret.SecretName == secret.Name {
			writeFiles(c.t, dir, secret.Data)
		}
	}
	for _, configMap := range all[*corev1.ConfigMap](c.node.chart) {
		if v.ConfigMap != nil && v.ConfigMap.Name == configMap.Name {
			writeFiles(c.t, dir, configMap.Data)
		}
	}
	return dir
}

func writeFiles[T string | []byte](t *testing.T, dir string, files map[string]T) {
	for name, content := range files {
		check(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o644))
	}
}
