// Package xdsauth turns certificate and token files into gRPC credentials.
// Files are checked at the start and read again for each connection, so they may
// be rotated at any time.
package xdsauth

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
)

// Client holds the --xds-* flags that concern security.
type Client struct {
	Plaintext bool
	// The server is verified against CAFile or CAPEM, or else the system's roots.
	CAFile, CAPEM     string
	ServerName        string
	CertFile, KeyFile string
	TokenFile         string
}

// Check fails if the flags contradict each other.
func (c Client) Check() error {
	switch {
	case c.Plaintext && c != Client{Plaintext: true}:
		return errors.New("--xds-plaintext excludes the flags for certificates and tokens")
	case c.CAFile != "" && c.CAPEM != "":
		return errors.New("give --xds-ca or --xds-ca-pem, not both")
	case (c.CertFile == "") != (c.KeyFile == ""):
		return errors.New("--xds-cert and --xds-key go together")
	}
	return nil
}

// DialOptions fails if Check does, or a file is unusable.
func (c Client) DialOptions() ([]grpc.DialOption, error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	if c.Plaintext {
		return []grpc.DialOption{grpc.WithTransportCredentials(insecure.NewCredentials())}, nil
	}
	initial, err := c.tlsConfig()
	if err != nil {
		return nil, err
	}
	options := []grpc.DialOption{grpc.WithTransportCredentials(rereading{credentials.NewTLS(initial), c})}
	if c.ServerName != "" {
		options = append(options, grpc.WithAuthority(c.ServerName))
	}
	if c.TokenFile != "" {
		if _, err := c.token(); err != nil {
			return nil, err
		}
		options = append(options, grpc.WithPerRPCCredentials(bearer{c}))
	}
	return options, nil
}

func (c Client) tlsConfig() (config *tls.Config, err error) {
	config = &tls.Config{MinVersion: tls.VersionTLS12}
	if c.CAFile != "" {
		config.RootCAs, err = readPool("--xds-ca", c.CAFile)
	} else if c.CAPEM != "" {
		config.RootCAs, err = parsePool("--xds-ca-pem", []byte(c.CAPEM))
	}
	if err != nil || c.CertFile == "" {
		return config, err
	}
	pair, err := tls.LoadX509KeyPair(c.CertFile, c.KeyFile)
	if err != nil {
		return nil, fmt.Errorf("--xds-cert and --xds-key: %w", err)
	}
	// Offer it whatever authorities the server names, so that a refusal says why.
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil }
	return config, nil
}

func (c Client) token() (string, error) {
	data, err := os.ReadFile(c.TokenFile)
	if err != nil {
		return "", fmt.Errorf("--xds-token-file: %w", err)
	}
	tokens := splitTokens(string(data))
	if len(tokens) != 1 {
		return "", fmt.Errorf("--xds-token-file %s must hold one token, not %d", c.TokenFile, len(tokens))
	}
	return tokens[0], nil
}

func splitTokens(text string) []string { return strings.Fields(strings.TrimPrefix(text, "\ufeff")) }

func readPool(flag, path string) (*x509.CertPool, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", flag, err)
	}
	return parsePool(flag+" "+path, data)
}

func parsePool(source string, data []byte) (*x509.CertPool, error) {
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(data) {
		return nil, fmt.Errorf("%s holds no PEM certificate", source)
	}
	return pool, nil
}

// rereading shakes hands with the files as they are now.
type rereading struct {
	credentials.TransportCredentials
	client Client
}

func (r rereading) ClientHandshake(ctx context.Context, authority string, conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	config, err := r.client.tlsConfig()
	if err != nil {
		return nil, nil, err
	}
	return credentials.NewTLS(config).ClientHandshake(ctx, authority, conn)
}

func (r rereading) Clone() credentials.TransportCredentials { return r }

type bearer struct{ client Client }

func (b bearer) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	token, err := b.client.token()
	return map[string]string{"authorization": "Bearer " + token}, err
}

func (bearer) RequireTransportSecurity() bool { return true }
