package xdsauth

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/longhaul-proxy/longhaul/internal/daemon/kubeapi"
)

var serviceAccountDir = kubeapi.ServiceAccountDir

// reviewTimeout includes the wait for a turn.
var reviewTimeout = 15 * time.Second

const concurrentReviews = 8

// reviewer has the Kubernetes API server judge tokens.
type reviewer struct {
	audience string
	api      *kubeapi.Client
	// turns has a place for each request that may be under way. A fleet that
	// reconnects at once queues here, not at the API server.
	turns chan struct{}
	// resume is when the API server will take requests again, if it has asked for a pause.
	resume atomic.Pointer[time.Time]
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
	api, err := kubeapi.InCluster(serviceAccountDir)
	if err != nil {
		return nil, err
	}
	return &reviewer{audience: audience, api: api, turns: make(chan struct{}, concurrentReviews)}, nil
}

func (r *reviewer) review(ctx context.Context, token string) error {
	review := tokenReview{APIVersion: "authentication.k8s.io/v1", Kind: "TokenReview"}
	review.Spec.Token, review.Spec.Audiences = token, []string{r.audience}
	switch err := r.postInTurn(ctx, &review); {
	case err != nil:
		return undecidedError{fmt.Errorf("TokenReview: %w", err), r.pause()}
	case !review.Status.Authenticated:
		return fmt.Errorf("the API server refused its token: %s", review.Status.Error)
	case !slices.Contains(review.Status.Audiences, r.audience):
		return fmt.Errorf("its token is not for the audience %q", r.audience)
	}
	return nil
}

// pause returns what is left of the time that the API server asked us to wait.
func (r *reviewer) pause() time.Duration {
	if resume := r.resume.Load(); resume != nil {
		return max(time.Until(*resume), 0)
	}
	return 0
}

func (r *reviewer) postInTurn(ctx context.Context, review *tokenReview) error {
	ctx, cancel := context.WithTimeout(ctx, reviewTimeout)
	defer cancel()
	select {
	case r.turns <- struct{}{}:
		defer func() { <-r.turns }()
	case <-ctx.Done():
		return fmt.Errorf("waiting for earlier reviews: %w", ctx.Err())
	}
	if r.pause() > 0 {
		return errors.New("the API server has asked for a pause")
	}
	err := r.api.Create(ctx, "/apis/authentication.k8s.io/v1/tokenreviews", review)
	if refusal, ok := errors.AsType[*kubeapi.RefusalError](err); ok {
		if pause := retryAfter(refusal.Header); pause > 0 {
			r.resume.Store(new(time.Now().Add(pause)))
		}
	}
	return err
}
