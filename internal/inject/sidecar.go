package inject

import (
	"cmp"
	"crypto/x509"
	_ "embed"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"unicode"

	"go.yaml.in/yaml/v4"

	"github.com/longhaul-proxy/longhaul/cc"
)

// Sidecar describes the container to add. The chart writes one as YAML.
type Sidecar struct {
	Image      string
	PullPolicy string `yaml:"pullPolicy"`
	// Resources, unless nil, replace those of the definition.
	Resources *Resources
	// Remotes, Algorithm and Split apply to pods that lack the annotations for them.
	Remotes   []string
	Algorithm string
	Split     string
	// Control gives a policy to pods that have no remotes. It may be left empty.
	Control ControlPlane
	// ExtraArgs are further flags of `longhaul run`.
	ExtraArgs []string `yaml:"extraArgs"`
	// CheckRun, unless nil, says why `longhaul run` would not start with some flags.
	CheckRun func(flags []string) error `yaml:"-"`
}

// ControlPlane is how a sidecar reaches `longhaul control`.
type ControlPlane struct {
	Address string
	// CA is PEM text.
	CA string
}

// Check reports the first fault in s that no pod's annotations could mend.
func (s Sidecar) Check() error {
	if s.Image == "" || strings.ContainsFunc(s.Image, unicode.IsSpace) {
		return fmt.Errorf("the image %q is not a name such as registry.example.com/longhaul:0.2.0", s.Image)
	}
	if _, err := remoteArgs(strings.Join(s.Remotes, ",")); err != nil {
		return fmt.Errorf("remote: %w", err)
	}
	if s.Algorithm != "" {
		if err := (cc.Settings{Algorithm: s.Algorithm}).Validate(); err != nil {
			return err
		}
	}
	if _, err := splitArgs(s.Split); err != nil {
		return fmt.Errorf("split: %w", err)
	}
	if len(s.ExtraArgs) > 0 && !strings.HasPrefix(s.ExtraArgs[0], "--") {
		return fmt.Errorf("%q is not a flag of `longhaul run`; manifests are read from standard input", s.ExtraArgs[0])
	}
	if s.Resources != nil {
		if err := s.Resources.Check(); err != nil {
			return fmt.Errorf("resources.%w", err)
		}
	}
	if err := s.Control.check(); err != nil {
		return err
	}
	if err := s.checkExtraArgs(); err != nil {
		return ExtraArgsError{err}
	}
	return nil
}

// ExtraArgsError is a fault in Sidecar.ExtraArgs.
type ExtraArgsError struct{ Cause error }

func (e ExtraArgsError) Error() string { return "extraArgs: " + e.Cause.Error() }

// checkExtraArgs tries them on the plainest pod that gets a sidecar.
func (s Sidecar) checkExtraArgs() error {
	if s.hasFlag("admin", "sidecar") {
		return fmt.Errorf("--admin and --sidecar are the sidecar's own; the annotation %s moves its port", portAnnotation)
	}
	asked := settings{}
	if len(s.Remotes) == 0 && s.Control.Address == "" && !s.hasFlag("remote", "xds", "config") {
		asked[remoteAnnotation] = "192.0.2.0/24"
	}
	_, _, err := s.argsFor(pod{}, asked, usualPort)
	return err
}

func (c ControlPlane) check() error {
	if c == (ControlPlane{}) {
		return nil
	}
	if _, _, err := net.SplitHostPort(c.Address); err != nil {
		return fmt.Errorf("the control plane's address %q is not HOST:PORT", c.Address)
	}
	if !x509.NewCertPool().AppendCertsFromPEM([]byte(c.CA)) {
		return errors.New("the control plane's CA holds no PEM certificate")
	}
	for block, rest := pem.Decode([]byte(c.CA)); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "CERTIFICATE" {
			return fmt.Errorf("the control plane's CA holds a %s, which must not be copied into manifests", block.Type)
		}
	}
	return nil
}

// definitionText is not a text/template: using that package makes the linker keep
// every exported method in the program.
//
//go:embed sidecar.yaml
var definitionText []byte

// definition returns the tree of sidecar.yaml, which must be copied before it is edited.
var definition = sync.OnceValue(func() *yaml.Node {
	var document yaml.Node
	if err := yaml.Unmarshal(definitionText, &document); err != nil {
		panic(err)
	}
	return document.Content[0]
})

// partsFor returns p's sidecar and its volumes. The resources of an earlier
// sidecar, unless nil, are kept.
func (s Sidecar) partsFor(p pod, asked settings, namespace Namespace, earlier *yaml.Node) (sidecar, volumes *yaml.Node, err error) {
	port, err := adminPort(p, asked)
	if err != nil {
		return nil, nil, err
	}
	args, followsControl, err := s.argsFor(p, asked, port)
	if err != nil {
		return nil, nil, err
	}
	parts := bareCopy(definition())
	sidecar, volumes = find(parts, "container"), find(parts, "volumes")

	resources := ensure(sidecar, "resources", yaml.MappingNode, "")
	if earlier != nil {
		*resources = *earlier
	} else if s.Resources != nil {
		err = resources.Encode(s.Resources)
	}
	if err := cmp.Or(err, fitResources(ensure(sidecar, "resources", yaml.MappingNode, ""), p, asked, namespace)); err != nil {
		return nil, nil, err
	}

	find(sidecar, "image").Value = s.Image
	pullPolicy := find(sidecar, "imagePullPolicy")
	pullPolicy.Value = cmp.Or(s.PullPolicy, pullPolicy.Value)
	for _, arg := range args {
		extend(ensure(sidecar, "args", yaml.SequenceNode, ""), &yaml.Node{Kind: yaml.ScalarNode, Style: yaml.DoubleQuotedStyle, Value: arg})
	}
	env := find(sidecar, "env")
	find(itemNamed(env, "LONGHAUL_ADMIN"), "value").Value = fmt.Sprint("127.0.0.1:", port)
	find(items(find(sidecar, "ports"))[0], "containerPort").Value = fmt.Sprint(port)
	if control := find(parts, "control"); followsControl {
		extend(env, items(find(control, "env"))...)
		find(itemNamed(env, "LONGHAUL_XDS_CA_PEM"), "value").Value = s.Control.CA
		extend(find(sidecar, "volumeMounts"), items(find(control, "volumeMounts"))...)
		extend(volumes, items(find(control, "volumes"))...)
	}
	return sidecar, volumes, nil
}
