package xdsauth

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// serviceAccountDir is where Kubernetes mounts a pod's own credentials.
var serviceAccountDir = "/var/run/secrets/kubernetes.io/serviceaccount"

// reviewer has the Kubernetes API server judge tokens.
type reviewer struct {
	audience, url string
	client        *http.Client
}

// tokenReview is the part of authentication.k8s.io/v1 TokenReview that we use.
type tokenReview struct {
	APIVersion string `json:"apiVersion"`
	Kind       string `json:"kind"`
	Spec       struct {
		Token     string   `json:"token"`
		Audiences []string `json:"audiences"`
	} `json:"spec"`
	Status struct {
		Authenticated bool     `json:"authenticated"`
		Audiences     []string `json:"audiences"`
		Error         string   `json:"error"`
	} `json:"status,omitzero"`
}

// newReviewer returns nil if audience is empty.
func newReviewer(audience string) (*reviewer, error) {
	if audience == "" {
		return nil, nil
	}
	host, port := os.Getenv("KUBERNETES_SERVICE_HOST"), os.Getenv("KUBERNETES_SERVICE_PORT")
	if host == "" || port == "" {
		return nil, errors.New("it works only in a Kubernetes pod, and KUBERNETES_SERVICE_HOST or _PORT is not set")
	}
	roots, err := readPool("the service account's CA", filepath.Join(serviceAccountDir, "ca.crt"))
	if err != nil {
		return nil, err
	}
	transport := &http.Transport{
		TLSClientConfig: &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: roots},
		// A fleet that reconnects at once queues here, not at the API server.
		MaxConnsPerHost: 8, MaxIdleConnsPerHost: 8, IdleConnTimeout: time.Minute,
	}
	return &reviewer{
		audience: audience,
		url:      "https://" + net.JoinHostPort(host, port) + "/apis/authentication.k8s.io/v1/tokenreviews",
		client:   &http.Client{Transport: transport, Timeout: 15 * time.Second},
	}, nil
}

func (r *reviewer) review(ctx context.Context, token string) error {
	review := tokenReview{APIVersion: "authentication.k8s.io/v1", Kind: "TokenReview"}
	review.Spec.Token, review.Spec.Audiences = token, []string{r.audience}
	switch err := r.post(ctx, &review); {
	case err != nil:
		return fmt.Errorf("TokenReview: %w", err)
	case !review.Status.Authenticated:
		return fmt.Errorf("the API server refused its token: %s", review.Status.Error)
	case !slices.Contains(review.Status.Audiences, r.audience):
		return fmt.Errorf("its token is not for the audience %q", r.audience)
	}
	return nil
}

func (r *reviewer) post(ctx context.Context, review *tokenReview) error {
	own, err := os.ReadFile(filepath.Join(serviceAccountDir, "token"))
	if err != nil {
		return err
	}
	body, err := json.Marshal(review)
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, r.url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", "Bearer "+strings.TrimSpace(string(own)))
	request.Header.Set("Content-Type", "application/json")
	response, err := r.client.Do(request)
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode/100 != 2 {
		return fmt.Errorf("the API server answered %s", response.Status)
	}
	return json.NewDecoder(response.Body).Decode(review)
}
