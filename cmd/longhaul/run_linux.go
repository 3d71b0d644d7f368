package main

import (
	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/internal/daemon"
	"github.com/longhaul-proxy/longhaul/proxy"
)

func startProxy(p proxyFlags, stateDir string, log *zap.Logger, onClose func(proxy.Flow, error)) (daemon.DataPath, error) {
	return proxy.Start(proxy.Options{
		Interfaces: p.interfaces, StateDir: stateDir, MemoryLimit: p.memoryLimit, MaxFlows: p.maxFlows,
		Attach: p.attach, Logger: log, OnClose: onClose,
	})
}
