//go:build !linux

package main

import (
	"errors"

	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/internal/daemon"
	"github.com/longhaul-proxy/longhaul/proxy"
)

func startProxy(proxyFlags, string, *zap.Logger, func(proxy.Flow, error)) (daemon.DataPath, error) {
	return nil, errors.New("the proxy runs on Linux only")
}
