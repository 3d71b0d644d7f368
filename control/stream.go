package control

import (
	"context"
	"strings"
	"time"
)

// A silently dead stream is noticed within the sum of these. istiod, for one,
// disconnects a client that pings more often than every 15 s.
const (
	pingInterval = 30 * time.Second
	pingTimeout  = 10 * time.Second
)

// resourceTypes puts Clusters before the Listeners that name them.
var resourceTypes = []string{clusterType, listenerType}

// receive turns a stream into channels. The second yields why the stream or ctx ended.
func receive[M any](ctx context.Context, recv func() (M, error)) (<-chan M, <-chan error) {
	messages, failed := make(chan M), make(chan error, 1)
	go func() {
		for {
			m, err := recv()
			if err != nil {
				failed <- err
				return
			}
			select {
			case messages <- m:
			case <-ctx.Done():
				failed <- ctx.Err()
				return
			}
		}
	}()
	return messages, failed
}

// clip bounds the reason for a rejection, and keeps it on one line.
func clip(reason string) string {
	const most = 1024
	if len(reason) > most {
		reason = reason[:most] + "..."
	}
	return strings.ReplaceAll(strings.ToValidUTF8(reason, ""), "\n", "; ")
}
