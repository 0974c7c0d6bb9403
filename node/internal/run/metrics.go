package run

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"privapprox/node/internal/folder"
	"privapprox/node/internal/metrics"
)

func (n *Node) listenForMetrics() (err error) {
	if err := folder.CheckMetricsAddress(n.config.Metrics); err != nil || n.config.Metrics == "" {
		return err
	}
	if n.metrics, err = net.Listen("tcp", n.config.Metrics); err != nil {
		return fmt.Errorf("cannot serve metrics: %w; choose another address with --metrics", err)
	}
	// A server closes its listener too.
	n.undo = append(n.undo, func() error { _ = n.metrics.Close(); return nil })
	return nil
}

// hostName returns the name or address in HOST or HOST:PORT, in one spelling.
func hostName(address string) string {
	if host, _, err := net.SplitHostPort(address); err == nil {
		address = host
	}
	return strings.ToLower(strings.TrimSuffix(strings.Trim(address, "[]"), "."))
}

// guardHost defeats DNS rebinding, in which a web page's own name comes to lead
// here. A browser always sends that name, so an address or no Host is safe.
func guardHost(c *folder.Config, next http.Handler) http.Handler {
	known := []string{"", "localhost", hostName(c.Metrics)}
	for _, name := range c.MetricsHosts {
		known = append(known, hostName(name))
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		host := hostName(r.Host)
		if _, notIP := netip.ParseAddr(host); notIP != nil && !slices.Contains(known, host) {
			http.Error(w, "the Host header names another machine; "+
				"use this one's address, or add the name to metrics_hosts in "+folder.ConfigFile,
				http.StatusForbidden)
			return
		}
		next.ServeHTTP(w, r)
	})
}

func (n *Node) serveMetrics() {
	registry := prometheus.NewRegistry()
	registry.MustRegister(metrics.Collector(n.measure))
	// A client's processor time and memory depend on its readings.
	if n.Client == nil {
		registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	mux.HandleFunc("GET /healthz", n.serveHealth)
	server := &http.Server{
		Handler: guardHost(n.config, mux), ReadTimeout: 10 * time.Second,
		WriteTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute,
	}
	var serving sync.WaitGroup
	serving.Go(func() {
		if err := server.Serve(n.metrics); !errors.Is(err, http.ErrServerClosed) {
			n.env.Log.Error("cannot serve metrics", "reason", err)
		}
	})
	n.undo = append(n.undo, func() error { defer serving.Wait(); return server.Close() })
}

func (n *Node) serveHealth(w http.ResponseWriter, _ *http.Request) {
	if status, err := n.Status(); err != nil || status.State == Broken {
		http.Error(w, string(Broken), http.StatusServiceUnavailable)
	} else {
		fmt.Fprintln(w, status.State)
	}
}

func (n *Node) measure(out metrics.Sink) error {
	s, err := n.Status()
	if err != nil {
		return err
	}
	for _, state := range []State{Working, Idle, Paused, Broken} {
		out.Flag("state", "1 for the state that the node is in.", s.State == state, "state", string(state))
	}
	out.Gauge("manifest_version", "The newest manifest held.", float64(s.Manifest))
	switch {
	case s.Client != nil:
		out.Client(s.Client)
	case s.Proxy != nil:
		out.Proxy(s.Proxy)
	default:
		out.Aggregator(s.Aggregator)
	}
	return nil
}
