package xdsauth

import (
	"bytes"
	"context"
	"crypto/subtle"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"

	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
)

// Server holds the flags of "longhaul control" that concern security.
type Server struct {
	Plaintext         bool
	CertFile, KeyFile string
	// A client needs a certificate under ClientCAFile, a token from TokenFile,
	// or a token that Kubernetes issued for TokenAudience.
	ClientCAFile, TokenFile, TokenAudience string
}

// ServerOptions fails if the flags leave the server open by accident, or a file is unusable.
func (s Server) ServerOptions(log *zap.Logger) ([]grpc.ServerOption, error) {
	switch {
	case s == Server{Plaintext: true}:
		return nil, nil
	case s.Plaintext:
		return nil, errors.New("--plaintext excludes the flags for certificates and tokens")
	case s.CertFile == "" || s.KeyFile == "":
		return nil, errors.New("give --tls-cert and --tls-key, or --plaintext to serve without TLS or authentication")
	case s.ClientCAFile == "" && s.TokenFile == "" && s.TokenAudience == "":
		return nil, errors.New("give --client-ca, --token-file or --token-audience to say which clients may connect")
	}
	config, err := s.RotatingTLS(log)
	if err != nil {
		return nil, err
	}
	if _, err := s.tokens(); err != nil {
		return nil, err
	}
	reviewer, err := newReviewer(s.TokenAudience)
	if err != nil {
		return nil, fmt.Errorf("--token-audience: %w", err)
	}
	guard := func(service any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
		client, _ := peer.FromContext(stream.Context())
		if err := s.authenticate(stream.Context(), client.AuthInfo, reviewer); err != nil {
			return turnAway(stream, err, log.With(zap.Stringer("address", client.Addr)))
		}
		return handle(service, stream)
	}
	return []grpc.ServerOption{
		grpc.Creds(pace(credentials.NewTLS(config))),
		grpc.StreamInterceptor(guard),
	}, nil
}

// RotatingTLS returns a configuration that follows the certificate files as they change.
func (s Server) RotatingTLS(log *zap.Logger) (*tls.Config, error) {
	initial, err := s.tlsConfig()
	if err != nil {
		return nil, err
	}
	var lastGood atomic.Pointer[tls.Config]
	lastGood.Store(initial)
	reread := func(*tls.ClientHelloInfo) (*tls.Config, error) {
		// Halfway through a rotation the certificate and the key do not match.
		// Each connection keeps its configuration, so they share one while it is current.
		if config, err := s.tlsConfig(); err != nil {
			log.Warn("keeping the last good TLS files", zap.Error(err))
		} else if !sameCertificates(config, lastGood.Load()) {
			lastGood.Store(config)
		}
		return lastGood.Load(), nil
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, GetConfigForClient: reread}, nil
}

func (s Server) tlsConfig() (*tls.Config, error) {
	pair, err := tls.LoadX509KeyPair(s.CertFile, s.KeyFile)
	if err != nil {
		return nil, fmt.Errorf("--tls-cert and --tls-key: %w", err)
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12, Certificates: []tls.Certificate{pair}}
	if s.ClientCAFile != "" {
		config.ClientAuth = tls.VerifyClientCertIfGiven
		config.ClientCAs, err = readPool("--client-ca", s.ClientCAFile)
	}
	return config, err
}

func sameCertificates(a, b *tls.Config) bool {
	return slices.EqualFunc(a.Certificates[0].Certificate, b.Certificates[0].Certificate, bytes.Equal) && a.ClientCAs.Equal(b.ClientCAs)
}

func (s Server) tokens() ([]string, error) {
	if s.TokenFile == "" {
		return nil, nil
	}
	data, err := os.ReadFile(s.TokenFile)
	if err != nil {
		return nil, fmt.Errorf("--token-file: %w", err)
	}
	// Every word would be a token, so a comment must not pass for some.
	var tokens []string
	for line := range strings.Lines(string(data)) {
		words := splitTokens(line)
		if len(words) > 1 || len(words) == 1 && strings.HasPrefix(words[0], "#") {
			return nil, fmt.Errorf("--token-file %s must hold one token a line, and nothing else", s.TokenFile)
		}
		tokens = append(tokens, words...)
	}
	if len(tokens) == 0 {
		return nil, fmt.Errorf("--token-file %s holds no token", s.TokenFile)
	}
	return tokens, nil
}

func (s Server) authenticate(ctx context.Context, auth credentials.AuthInfo, reviewer *reviewer) error {
	if info, ok := auth.(credentials.TLSInfo); ok && len(info.State.VerifiedChains) > 0 {
		return nil
	}
	header := strings.Join(metadata.ValueFromIncomingContext(ctx, "authorization"), ",")
	offered, ok := strings.CutPrefix(header, "Bearer ")
	if !ok || offered == "" {
		return errors.New("it has neither a certificate nor a token")
	}
	tokens, errFile := s.tokens()
	for _, token := range tokens {
		if subtle.ConstantTimeCompare([]byte(offered), []byte(token)) == 1 {
			return nil
		}
	}
	refusal := errors.New("its token is unknown")
	if reviewer != nil {
		refusal = reviewer.review(ctx, offered)
	}
	if refusal != nil && errFile != nil {
		return errors.Join(refusal, undecidedError{cause: errFile}) // The token may be in the file.
	}
	return refusal
}
