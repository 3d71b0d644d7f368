// Package webhook answers the API server's admission reviews with package inject.
package webhook

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/internal/inject"
)

const (
	// largestReview holds an object and its earlier version, at the API server's limit of 3 MiB each.
	largestReview = 7 << 20
	// lookupTimeout leaves time to answer within the chart's timeoutSeconds.
	lookupTimeout = 3 * time.Second
)

// failed is the outcome of a pod that could not be judged, and runs without a sidecar.
const failed inject.Outcome = "failed"

// API reads objects from the API server.
type API interface {
	Get(ctx context.Context, path string, object any) error
}

// Handler is the webhook. It refuses only pods whose own annotations are at fault.
type Handler struct {
	sidecar inject.Sidecar
	api     API
	log     *zap.Logger

	mu   sync.Mutex
	pods map[inject.Outcome]int64
}

// New returns a webhook that adds sidecar.
func New(sidecar inject.Sidecar, api API, log *zap.Logger) *Handler {
	return &Handler{sidecar: sidecar, api: api, log: log, pods: map[inject.Outcome]int64{inject.Injected: 0, inject.Skipped: 0, inject.Refused: 0, failed: 0}}
}

// Pods counts the pods so far by their outcome.
func (h *Handler) Pods() map[inject.Outcome]int64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	return maps.Clone(h.pods)
}

// review is the part of admission.k8s.io/v1 AdmissionReview that we use.
type review struct {
	APIVersion string    `json:"apiVersion"`
	Kind       string    `json:"kind"`
	Request    *request  `json:"request,omitempty"`
	Response   *response `json:"response,omitempty"`
}

type request struct {
	UID       string
	Kind      struct{ Kind string }
	Namespace string
	DryRun    bool
	Object    json.RawMessage
}

type response struct {
	UID       string   `json:"uid"`
	Allowed   bool     `json:"allowed"`
	Status    *refusal `json:"status,omitempty"`
	Patch     []byte   `json:"patch,omitempty"`
	PatchType string   `json:"patchType,omitempty"`
	Warnings  []string `json:"warnings,omitempty"`
}

type refusal struct {
	Code    int    `json:"code"`
	Message string `json:"message"`
}

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var asked review
	if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, largestReview)).Decode(&asked); err != nil || asked.Request == nil {
		http.Error(w, "the request is not an AdmissionReview", http.StatusBadRequest)
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), lookupTimeout)
	defer cancel()
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(review{APIVersion: "admission.k8s.io/v1", Kind: "AdmissionReview", Response: h.answer(ctx, asked.Request)})
}

func (h *Handler) answer(ctx context.Context, r *request) *response {
	verdict, err := h.judge(ctx, r)
	if err != nil {
		verdict = inject.Verdict{}
		if r.Kind.Kind == "Pod" {
			verdict = inject.Verdict{Outcome: failed, Reason: err.Error(), Warnings: []string{"no sidecar: " + err.Error()}}
		}
	}
	if verdict.Outcome != "" && !r.DryRun {
		h.record(r, verdict)
	}
	answer := &response{UID: r.UID, Allowed: verdict.Outcome != inject.Refused}
	for _, warning := range verdict.Warnings {
		answer.Warnings = append(answer.Warnings, "longhaul: "+warning)
	}
	if !answer.Allowed {
		answer.Status = &refusal{http.StatusUnprocessableEntity, verdict.Reason}
	} else if verdict.Patch != nil {
		answer.Patch, answer.PatchType = verdict.Patch, "JSONPatch"
	}
	return answer
}

func (h *Handler) judge(ctx context.Context, r *request) (inject.Verdict, error) {
	if r.Kind.Kind == "Namespace" {
		return h.sidecar.Admit(r.Object, inject.Namespace{})
	}
	path := "/api/v1/namespaces/" + url.PathEscape(r.Namespace)
	var namespace struct {
		Metadata struct{ Labels map[string]string }
	}
	if err := h.api.Get(ctx, path, &namespace); err != nil {
		return inject.Verdict{}, fmt.Errorf("cannot read the namespace: %w", err)
	}
	return h.sidecar.Admit(r.Object, inject.Namespace{
		Labels: namespace.Metadata.Labels, NeedsCPULimit: func() bool { return h.needsCPULimit(ctx, path) },
	})
}

// needsCPULimit says yes when in doubt, since a pod without one may be refused.
func (h *Handler) needsCPULimit(ctx context.Context, namespacePath string) bool {
	var quotas struct {
		Items []struct {
			Spec struct{ Hard map[string]string }
		}
	}
	if err := h.api.Get(ctx, namespacePath+"/resourcequotas", &quotas); err != nil {
		h.log.Warn("cannot read a namespace's quotas", zap.Error(err))
		return true
	}
	for _, quota := range quotas.Items {
		if quota.Spec.Hard["limits.cpu"] != "" {
			return true
		}
	}
	return false
}

func (h *Handler) record(r *request, verdict inject.Verdict) {
	h.mu.Lock()
	h.pods[verdict.Outcome]++
	h.mu.Unlock()
	if verdict.Outcome == inject.Injected && len(verdict.Warnings) == 0 {
		return
	}
	var pod struct {
		Metadata struct{ Name, GenerateName string }
	}
	_ = json.Unmarshal(r.Object, &pod) // The name is only for the log.
	h.log.Warn("a pod did not get what it asked for", zap.String("namespace", r.Namespace), zap.String("pod", pod.Metadata.GenerateName+pod.Metadata.Name),
		zap.String("result", string(verdict.Outcome)), zap.String("reason", verdict.Reason), zap.Strings("warnings", verdict.Warnings))
}
