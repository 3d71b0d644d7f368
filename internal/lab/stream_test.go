package lab

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"
)

func TestStreamCatchesEveryKindOfDamage(t *testing.T) {
	var sent bytes.Buffer
	if err := NewStream(1).Send(&sent, 1<<20); err != nil {
		t.Fatal(err)
	}
	good := sent.Bytes()
	if n, err := NewStream(1).Write(good); n != 1<<20 || err != nil {
		t.Fatalf("the stream itself: %d, %v", n, err)
	}
	const at = 700_000
	for name, bad := range map[string][]byte{
		"changed":  slices.Concat(good[:at], []byte{^good[at]}, good[at+1:]),
		"missing":  slices.Concat(good[:at], good[at+1<<18:]),
		"repeated": slices.Concat(good[:at], good[at-1448:]),
	} {
		if _, err := NewStream(1).Write(bad); !errors.Is(err, ErrCorrupt) || !strings.Contains(err.Error(), "byte 700000 ") {
			t.Errorf("%s bytes: %v", name, err)
		}
	}
	if _, err := NewStream(2).Write(good); !errors.Is(err, ErrCorrupt) {
		t.Errorf("another stream's bytes: %v", err)
	}
}
