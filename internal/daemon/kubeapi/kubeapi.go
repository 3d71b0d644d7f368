// Package kubeapi makes the few requests that the control plane has for the Kubernetes
// API server. client-go would do, but every sidecar would pay for it in memory.
package kubeapi

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// ServiceAccountDir is where Kubernetes mounts a pod's own credentials.
const ServiceAccountDir = "/var/run/secrets/kubernetes.io/serviceaccount"

const idleConnections = 8

// Client acts as the pod's service account.
type Client struct {
	url, tokenFile string
	http           *http.Client
}

// RefusalError is an answer other than success.
type RefusalError struct {
	Status string
	Header http.Header
}

func (e *RefusalError) Error() string { return "the API server answered " + e.Status }

// InCluster returns a client with the credentials in dir.
func InCluster(dir string) (*Client, error) {
	host, port := os.Getenv("KUBERNETES_SERVICE_HOST"), os.Getenv("KUBERNETES_SERVICE_PORT")
	if host == "" || port == "" {
		return nil, errors.New("it works only in a Kubernetes pod, and KUBERNETES_SERVICE_HOST or _PORT is not set")
	}
	ca, err := os.ReadFile(filepath.Join(dir, "ca.crt"))
	if err != nil {
		return nil, fmt.Errorf("the service account's CA: %w", err)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(ca) {
		return nil, errors.New("the service account's CA holds no PEM certificate")
	}
	transport := &http.Transport{
		TLSClientConfig:     &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: roots},
		MaxIdleConnsPerHost: idleConnections, IdleConnTimeout: time.Minute,
	}
	return &Client{"https://" + net.JoinHostPort(host, port), filepath.Join(dir, "token"), &http.Client{Transport: transport}}, nil
}

// Get decodes the JSON at path into object.
func (c *Client) Get(ctx context.Context, path string, object any) error {
	return c.do(ctx, http.MethodGet, path, nil, object)
}

// Create posts object to path, and decodes the answer into it.
func (c *Client) Create(ctx context.Context, path string, object any) error {
	body, err := json.Marshal(object)
	if err != nil {
		return err
	}
	return c.do(ctx, http.MethodPost, path, body, object)
}

func (c *Client) do(ctx context.Context, method, path string, body []byte, answer any) error {
	token, err := os.ReadFile(c.tokenFile) // The kubelet replaces it from time to time.
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, method, c.url+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", "Bearer "+strings.TrimSpace(string(token)))
	request.Header.Set("Content-Type", "application/json")
	response, err := c.http.Do(request)
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode/100 != 2 {
		return &RefusalError{response.Status, response.Header}
	}
	return json.NewDecoder(response.Body).Decode(answer)
}
