package daemon

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/internal/daemon/admin"
	"github.com/longhaul-proxy/longhaul/internal/daemon/kubeapi"
	"github.com/longhaul-proxy/longhaul/internal/daemon/webhook"
	"github.com/longhaul-proxy/longhaul/internal/daemon/xdsauth"
)

var serviceAccountDir = kubeapi.ServiceAccountDir

// webhookLinger is how long the webhook answers after a signal. The API server learns
// only then that this replica is going, and a pod that it cannot ask about gets no sidecar.
var webhookLinger = 3 * time.Second

// serveWebhook starts the admission webhook. A fault goes to failed.
func (o ControlOptions) serveWebhook(metrics *admin.Server, failed chan<- error) (*http.Server, net.Addr, error) {
	if o.Auth.CertFile == "" || o.Auth.KeyFile == "" {
		return nil, nil, errors.New("it needs --tls-cert and --tls-key")
	}
	config, err := xdsauth.Server{CertFile: o.Auth.CertFile, KeyFile: o.Auth.KeyFile}.RotatingTLS(o.Log)
	if err != nil {
		return nil, nil, err
	}
	api, err := kubeapi.InCluster(serviceAccountDir)
	if err != nil {
		return nil, nil, err
	}
	listener, err := tls.Listen("tcp", o.Webhook, config)
	if err != nil {
		return nil, nil, err
	}
	handler, mux := webhook.New(o.Sidecar, api, o.Log), http.NewServeMux()
	mux.Handle("POST /inject", handler)
	metrics.Export(admin.WebhookMetrics(handler.Pods))
	errorLog, _ := zap.NewStdLogAt(o.Log, zap.WarnLevel) // fails only for an unknown level
	server := &http.Server{Handler: mux, ErrorLog: errorLog, ReadTimeout: 10 * time.Second, WriteTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute}
	go func() { failed <- fmt.Errorf("the webhook stopped: %w", server.Serve(listener)) }()
	return server, listener.Addr(), nil
}

// retireWebhook ends the webhook without dropping a request, unless a second signal hurries it.
func (o ControlOptions) retireWebhook(server *http.Server) {
	server.SetKeepAlivesEnabled(false)
	select {
	case <-time.After(webhookLinger):
	case <-o.Stop:
	}
	ctx, cancel := context.WithTimeout(context.Background(), webhookLinger)
	defer cancel()
	_ = server.Shutdown(ctx) // What is left after that has timed out anyway.
}
