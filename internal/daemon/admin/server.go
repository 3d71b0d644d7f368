// Package admin serves health, metrics and listings over HTTP.
package admin

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/pprof"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.uber.org/zap"
)

// Off in place of an address serves nothing.
const Off = "off"

// Server is alive from the start, and not ready until SetReady.
type Server struct {
	listeners []net.Listener
	mux       *http.ServeMux
	http      *http.Server
	registry  *prometheus.Registry
	// ready returns why /readyz fails, or nil.
	ready atomic.Pointer[func() error]
}

// Listen serves on address until Close.
func Listen(address, version string, log *zap.Logger) (*Server, error) {
	listeners, err := listen(address, log)
	if err != nil {
		return nil, fmt.Errorf("--admin: %w", err)
	}
	s := &Server{listeners: listeners, mux: http.NewServeMux(), registry: prometheus.NewRegistry()}
	s.ReadyWhile(func() error { return errors.New("starting") })
	s.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	s.Export(buildMetrics(version))
	errorLog, _ := zap.NewStdLogAt(log, zap.WarnLevel) // fails only for an unknown level

	s.mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	s.mux.HandleFunc("GET /readyz", s.serveReadiness)
	s.mux.Handle("GET /metrics", promhttp.HandlerFor(s.registry, promhttp.HandlerOpts{ErrorLog: errorLog, MaxRequestsInFlight: 8}))
	s.mux.Handle("GET /debug/pprof/", loopbackOnly(pprof.Index))
	s.mux.Handle("GET /debug/pprof/profile", loopbackOnly(pprof.Profile))
	s.mux.Handle("GET /debug/pprof/trace", loopbackOnly(pprof.Trace))
	s.http = &http.Server{
		Handler: s.mux, ErrorLog: errorLog, MaxHeaderBytes: 16 << 10,
		ReadHeaderTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 2 * time.Minute,
	}
	for _, l := range listeners {
		go func() {
			if err := s.http.Serve(l); !errors.Is(err, http.ErrServerClosed) {
				log.Error("the admin server stopped", zap.Error(err))
			}
		}()
	}
	return s, nil
}

// listen adds loopback to an address that does not include it, since the
// listings answer nowhere else.
func listen(address string, log *zap.Logger) ([]net.Listener, error) {
	if strings.EqualFold(address, Off) {
		return nil, nil
	}
	if _, _, err := net.SplitHostPort(address); err != nil {
		return nil, fmt.Errorf("%q is not HOST:PORT, :PORT or %s", address, Off)
	}
	l, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	bound := l.Addr().(*net.TCPAddr)
	if bound.IP.IsLoopback() || bound.IP.IsUnspecified() {
		return []net.Listener{l}, nil
	}
	loopback, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: bound.Port})
	if err != nil {
		log.Warn("listings are unavailable without the admin port on loopback", zap.Error(err))
		return []net.Listener{l}, nil
	}
	return []net.Listener{l, loopback}, nil
}

// Address is where the server listens, or Off.
func (s *Server) Address() string {
	if len(s.listeners) == 0 {
		return Off
	}
	return s.listeners[0].Addr().String()
}

// Close stops serving at once.
func (s *Server) Close() {
	_ = s.http.Close()
	for _, l := range s.listeners {
		_ = l.Close() // in case Serve has yet to start
	}
}

// SetReady makes /readyz succeed.
func (s *Server) SetReady() { s.ReadyWhile(func() error { return nil }) }

// ReadyWhile makes /readyz succeed whenever check returns nil.
func (s *Server) ReadyWhile(check func() error) { s.ready.Store(&check) }

// Drain makes /readyz fail and stops keeping connections open. A route may
// cover a scraper, whose idle connection the proxy would otherwise wait for.
func (s *Server) Drain() {
	s.ReadyWhile(func() error { return errors.New("draining") })
	s.http.SetKeepAlivesEnabled(false)
}

func (s *Server) serveReadiness(w http.ResponseWriter, _ *http.Request) {
	if err := (*s.ready.Load())(); err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	_, _ = fmt.Fprintln(w, "ok")
}

// Export adds to /metrics.
func (s *Server) Export(c prometheus.Collector) { s.registry.MustRegister(c) }

// List serves a JSON array at path, to loopback only.
func List[T any](s *Server, path string, list func() []T) {
	Show(s, path, func() []T {
		if items := list(); items != nil {
			return items
		}
		return []T{}
	})
}

// Show serves a JSON value at path, to loopback only.
func Show[T any](s *Server, path string, value func() T) {
	s.mux.Handle("GET "+path, loopbackOnly(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(value())
	}))
}

// loopbackOnly looks at both ends, because a mesh's sidecar forwards outsiders
// from a loopback address, and at the Host header, because a web page can point
// a name of its own at 127.0.0.1.
func loopbackOnly(serve http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
		remote, _ := netip.ParseAddrPort(r.RemoteAddr)
		host := (&url.URL{Host: r.Host}).Hostname()
		_, errNotLiteral := netip.ParseAddr(host)
		named := errNotLiteral != nil && host != "" && !strings.EqualFold(host, "localhost")
		if local == nil || !local.IP.IsLoopback() || !remote.Addr().IsLoopback() || named {
			http.Error(w, r.URL.Path+" answers on loopback only: ask 127.0.0.1", http.StatusForbidden)
			return
		}
		serve(w, r)
	}
}
