package main

import (
	"errors"
	"io/fs"

	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/daemon"
	"github.com/longhaul-proxy/longhaul/internal/host"
	"github.com/longhaul-proxy/longhaul/proxy"
)

func startProxy(p proxyFlags, stateDir string, log *zap.Logger, onClose func(proxy.Flow, error)) (daemon.DataPath, error) {
	if err := host.AskForShortSlices(); err != nil {
		log.Debug("cannot ask for short time slices", zap.Error(err))
	}
	started, err := proxy.Start(proxy.Options{
		Interfaces: p.interfaces, StateDir: stateDir, MemoryLimit: p.memoryLimit, MaxFlows: p.maxFlows, Loops: p.loops,
		Attach: p.attach, Split: config.Split(p.split), Logger: log, OnClose: onClose,
	})
	if errors.Is(err, fs.ErrInvalid) {
		err = daemon.BadSettings(err)
	}
	return started, err
}
