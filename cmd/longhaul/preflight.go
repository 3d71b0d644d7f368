package main

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"go.yaml.in/yaml/v4"

	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/daemon/policy"
	"github.com/longhaul-proxy/longhaul/internal/inject"
)

// gatewayPolicy is the file that the chart mounts in a gateway.
const gatewayPolicy = "/etc/longhaul/policy.yaml"

// chartValues are the parts of a release that only this program can judge. A part
// that is not in use is left out.
type chartValues struct {
	Policy string
	// OverXDS is set if the control plane serves the policy.
	OverXDS     bool `yaml:"overXDS"`
	Sidecar     *inject.Sidecar
	GatewayArgs []string `yaml:"gatewayArgs"`
	// OwnTLS is the user's Secret, mounted in Dir, and what its certificate must satisfy.
	OwnTLS *struct {
		Dir, Host, CA string
		// Required is unset while the Secret may yet be made along with the release.
		Required bool
	} `yaml:"ownTLS"`
}

func newPreflightCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "preflight FILE",
		Short:  "Check the values of a Helm release before it is applied",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			var values chartValues
			if err := readValues(args[0], &values); err != nil {
				return err
			}
			return errors.Join(
				inValue("policy: ", values.checkPolicy()), inValue("sidecar.", values.checkSidecar()),
				inValue("gateway.extraArgs: ", values.checkGateway()), inValue("control.tls.existingSecret: ", values.checkTLS()))
		},
	}
}

func inValue(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("the value %s%w", name, err)
}

func readValues[T chartValues | inject.Sidecar](path string, into *T) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	decoder.KnownFields(true)
	if err := decoder.Decode(into); err != nil {
		return fmt.Errorf("%s: are the chart and the image of one version? %w", path, err)
	}
	return nil
}

// loadSidecar reads the file that the chart gives the webhook.
func loadSidecar(path string) (inject.Sidecar, error) {
	sidecar := inject.Sidecar{CheckRun: checkRunFlags}
	if err := readValues(path, &sidecar); err != nil {
		return sidecar, err
	}
	return sidecar, sidecar.Check()
}

func (v chartValues) checkPolicy() error {
	if v.Policy == "" {
		return nil
	}
	table, err := config.Read("policy.yaml", strings.NewReader(v.Policy))
	if err != nil || !v.OverXDS {
		return err
	}
	return policy.CheckXDS(table)
}

func (v chartValues) checkSidecar() error {
	if v.Sidecar == nil {
		return nil
	}
	v.Sidecar.CheckRun = checkRunFlagsInImage
	return v.Sidecar.Check()
}

func (v chartValues) checkGateway() error {
	if v.GatewayArgs == nil {
		return nil
	}
	return checkRunFlagsInImage(v.GatewayArgs)
}

// checkRunFlagsInImage also looks for the files that the flags name. The chart
// has no value that mounts one, so they must be in this image.
func checkRunFlagsInImage(args []string) error {
	f, err := parseRunFlags(args)
	if err != nil {
		return err
	}
	auth := f.options.XDSAuth
	for _, path := range []string{f.options.Config, auth.CAFile, auth.CertFile, auth.KeyFile} {
		if _, err := os.Stat(path); err != nil && path != "" && path != gatewayPolicy {
			return fmt.Errorf("the image has no file %s", path)
		}
	}
	return nil
}

func (v chartValues) checkTLS() error {
	if v.OwnTLS == nil {
		return nil
	}
	pair, err := tls.LoadX509KeyPair(filepath.Join(v.OwnTLS.Dir, "tls.crt"), filepath.Join(v.OwnTLS.Dir, "tls.key"))
	switch absent := errors.Is(err, fs.ErrNotExist); {
	case absent && !v.OwnTLS.Required:
		return nil
	case absent:
		return errors.New("the release's namespace has no such Secret with tls.crt and tls.key; make it first")
	case err != nil:
		return err
	}
	options := x509.VerifyOptions{DNSName: v.OwnTLS.Host, Roots: x509.NewCertPool(), Intermediates: x509.NewCertPool()}
	options.Roots.AppendCertsFromPEM([]byte(v.OwnTLS.CA))
	for _, der := range pair.Certificate[1:] {
		intermediate, err := x509.ParseCertificate(der)
		if err != nil {
			return err
		}
		options.Intermediates.AddCert(intermediate)
	}
	if _, err := pair.Leaf.Verify(options); err != nil {
		return fmt.Errorf("its certificate is not one for %s under control.tls.ca: %w", v.OwnTLS.Host, err)
	}
	return nil
}
