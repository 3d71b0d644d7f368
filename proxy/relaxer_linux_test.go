package proxy

import (
	"net/netip"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/stack"
)

type fakeTable struct {
	tries int
	err   error
}

func (f *fakeTable) Relax(_, _ netip.AddrPort) error { f.tries++; return f.err }
func (f *fakeTable) Close()                          {}

func TestRelaxerWarnsOnceAndTriesAgainLater(t *testing.T) {
	core, logs := observer.New(zap.WarnLevel)
	table := &fakeTable{err: unix.EINVAL}
	r, start := &relaxer{log: zap.New(core), table: table}, time.Now()
	triesAfter := func(d time.Duration, want int) {
		t.Helper()
		if r.relax(start.Add(d), make([]stack.FlowID, 3)); table.tries != want {
			t.Fatalf("%d tries after %v, want %d", table.tries, d, want)
		}
	}
	triesAfter(0, 1)
	triesAfter(relaxRetry/2, 1)
	triesAfter(relaxRetry, 2)
	table.err = nil
	triesAfter(2*relaxRetry, 5)
	if n := logs.FilterMessageSnippet("conntrack").Len(); n != 1 {
		t.Errorf("%d warnings, want 1", n)
	}
}
