//go:build cluster && linux

package cluster

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/longhaul-proxy/longhaul/internal/lab"
)

const (
	// stateDir holds the cluster's configuration, and workDir stands for a user's checkout.
	stateDir, workDir = "/run/cluster", "/run/checkout"

	// These are the documentation's.
	image, farPrefix, farAddress = "registry.example.com/longhaul", "10.8.0.0/16", "10.8.0.1"

	workloadImage = "localhost/workload:1"
	podPrefix     = "100.64.0.0/24"
	servicePrefix = "100.64.1.0/24"
)

// cluster is Kubernetes on the near edge of a lab.
type cluster struct {
	*lab.Lab
	minorVersion int
}

func startCluster() (*cluster, error) {
	for _, dir := range []*string{builtDir, programsDir, releasedDir} {
		absolute, err := filepath.Abs(*dir)
		if err != nil {
			return nil, err
		}
		*dir = absolute
	}
	l, err := lab.New(lab.Config{Path: lab.NewPath(1000*lab.Mbit, 100*time.Millisecond, 8000, 0)})
	if err != nil {
		return nil, err
	}
	c := &cluster{Lab: l}
	for _, step := range []func() error{c.setEnvironment, c.writeFiles, c.joinSites, c.startRuntime, c.startKubernetes} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	return c, nil
}

func (c *cluster) address() string { return c.Near.Edge.Addr[lab.IPv4].String() }

func (c *cluster) setEnvironment() error {
	checkout, err := os.Getwd()
	path := []string{*programsDir + "/bin", *builtDir + "/containerd/usr/bin", *builtDir + "/dist/linux-" + runtime.GOARCH, os.Getenv("PATH")}
	for name, value := range map[string]string{
		"PATH": strings.Join(path, ":"), "KUBECONFIG": stateDir + "/kubeconfig", "IMAGE": image, "FAR": farAddress, "NODE": c.address(),
		"CHECKOUT": checkout, "BUILT": *builtDir, "RELEASED": *releasedDir, "STATE": stateDir,
	} {
		err = errors.Join(err, os.Setenv(name, value))
	}
	if err != nil {
		return err
	}
	version, err := exec.Command("kubelet", "--version").Output()
	if err == nil {
		_, err = fmt.Sscanf(string(version), "Kubernetes v1.%d", &c.minorVersion)
	}
	return err
}

// writeFiles fills stateDir from testdata/node, with the environment's variables expanded.
func (c *cluster) writeFiles() error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	der, err := x509.MarshalECPrivateKey(key)
	templates, globErr := filepath.Glob("test/cluster/testdata/node/*")
	err = errors.Join(err, globErr,
		os.Setenv("TOKEN", rand.Text()), os.Setenv("PODS", podPrefix), os.Setenv("WORKLOAD", workloadImage),
		os.MkdirAll(stateDir, 0o755), os.MkdirAll(workDir, 0o755), os.MkdirAll(*builtDir+"/logs", 0o755),
		os.Symlink(os.ExpandEnv("$CHECKOUT/charts"), workDir+"/charts"),
		os.WriteFile(stateDir+"/accounts.key", pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: der}), 0o600))
	for _, template := range templates {
		text, readErr := os.ReadFile(template)
		err = errors.Join(err, readErr, os.WriteFile(filepath.Join(stateDir, filepath.Base(template)), []byte(os.ExpandEnv(string(text))), 0o600))
	}
	return err
}

// joinSites gives the far host the documentation's address, and lets pods reach it as the node.
func (c *cluster) joinSites() error {
	far := c.Far.Host()
	_, addressErr := far.Run(context.Background(), "ip", "address", "add", farAddress, "dev", lab.Uplink)
	_, routeErr := c.Router.Run(context.Background(), "ip", "route", "add", farPrefix, "via", far.Addr[lab.IPv4].String())
	_, natErr := c.Near.Edge.Run(context.Background(), "nft", "-f", stateDir+"/masquerade.nft")
	return errors.Join(addressErr, routeErr, natErr,
		far.Sysctl("net.ipv4.tcp_rmem=4096 131072 67108864"), c.Near.Edge.Sysctl("net.ipv4.ip_forward=1"))
}

// start runs a component until the sandbox ends. Its command line has no quotes.
func (c *cluster) start(line string) error {
	words := strings.Fields(os.ExpandEnv(line))
	log, err := os.Create(filepath.Join(*builtDir, "logs", words[0]+".log"))
	if err != nil {
		return err
	}
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = stateDir, log, log
	_, err = c.Near.Edge.Start(cmd)
	return errors.Join(err, log.Close())
}

// await repeats a script until it succeeds.
func (c *cluster) await(script string) error {
	return retry(func() error {
		_, err := c.run(context.Background(), script)
		return err
	})
}

func (c *cluster) startRuntime() error {
	if err := errors.Join(c.start("containerd --config containerd.toml"), c.await("ctr version")); err != nil {
		return err
	}
	_, err := c.run(context.Background(), `
		cd $STATE
		cp $BUILT/workload .
		store="--root /var/lib/buildah --runroot /run/buildah --storage-driver vfs"
		buildah $store build --quiet --isolation chroot --file Containerfile --tag workload .
		buildah $store push --quiet workload oci-archive:workload.tar:1
		load() { ctr --namespace k8s.io images import --base-name "$@"; }
		load ${WORKLOAD%:*} workload.tar
		load $IMAGE $(ls -t $BUILT/dist/*.oci.tar | head -1)
		load $IMAGE $RELEASED/*.oci.tar`)
	return err
}

func (c *cluster) startKubernetes() error {
	var serverGates, proxyGates string
	switch {
	case c.minorVersion < 31:
		proxyGates = "--feature-gates NFTablesProxyMode=true"
	case c.minorVersion == 34 || c.minorVersion == 35:
		serverGates = "--feature-gates MutatingAdmissionPolicy=true --runtime-config admissionregistration.k8s.io/v1beta1=true"
	}
	if err := errors.Join(
		c.start("etcd --data-dir /var/lib/etcd --unsafe-no-fsync"),
		c.start(`kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address $NODE --cert-dir $STATE
			--token-auth-file tokens.csv --authorization-mode RBAC --kubelet-preferred-address-types InternalIP
			--service-account-issuer https://kubernetes.default.svc --service-account-key-file accounts.key
			--service-account-signing-key-file accounts.key --service-cluster-ip-range `+servicePrefix+" "+serverGates),
		c.await("kubectl get --raw /readyz"),
	); err != nil {
		return err
	}
	return errors.Join(
		c.start(`kube-controller-manager --kubeconfig kubeconfig --leader-elect=false --secure-port 0 --root-ca-file apiserver.crt
			--service-account-private-key-file accounts.key --flex-volume-plugin-dir $STATE/flex --node-monitor-grace-period 5m`),
		c.start("kube-scheduler --kubeconfig kubeconfig --leader-elect=false --secure-port 0"),
		c.start("kubelet --config kubelet.yaml --kubeconfig kubeconfig --node-ip $NODE"),
		c.start("coredns -conf Corefile"),
		c.await("kubectl wait --for condition=Ready node/node-1 && kubectl get serviceaccount default"),
		// The zeros keep it from setting conntrack's limits, some of which are the whole machine's.
		c.start(`kube-proxy --kubeconfig kubeconfig --proxy-mode nftables --cluster-cidr $PODS --oom-score-adj 0
			--conntrack-max-per-core 0 --conntrack-tcp-timeout-established 0 --conntrack-tcp-timeout-close-wait 0 `+proxyGates),
	)
}
