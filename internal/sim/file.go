package sim

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"time"

	"go.yaml.in/yaml/v4"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/link"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

// formatVersion is that of scenario files and of JSON results.
const formatVersion = 1

type scenarioFile struct {
	Version  int        `yaml:"version"`
	Duration duration   `yaml:"duration"`
	Warmup   duration   `yaml:"warmup"`
	Seed     *uint64    `yaml:"seed"`
	Links    []linkFile `yaml:"links"`
	Flows    []flowFile `yaml:"flows"`
}

type linkFile struct {
	Name      string   `yaml:"name"`
	Rate      rate     `yaml:"rate"`
	Queue     *int     `yaml:"queue"`
	MarkAbove duration `yaml:"mark_above"`
	Loss      float64  `yaml:"loss"`
	LossEvery int      `yaml:"loss_every"`
	Reorder   float64  `yaml:"reorder"`
}

type flowFile struct {
	Name      string             `yaml:"name"`
	Count     *int               `yaml:"count"`
	Algorithm string             `yaml:"algorithm"`
	Params    map[string]float64 `yaml:"params"`
	CWV       cc.CWV             `yaml:"cwv"`
	SlowStart cc.SlowStart       `yaml:"slow_start"`
	ECN       bool               `yaml:"ecn"`
	MaxRate   rate               `yaml:"max_rate"`
	Unpaced   bool               `yaml:"unpaced"`

	Via           []string `yaml:"via"`
	RTT           duration `yaml:"rtt"`
	Jitter        duration `yaml:"jitter"`
	AckEvery      int      `yaml:"ack_every"`
	ReceiveWindow size     `yaml:"receive_window"`

	Start     duration `yaml:"start"`
	Transfers []struct {
		Pause duration `yaml:"pause"`
		Size  size     `yaml:"size"`
	} `yaml:"transfers"`
	Repeat    bool `yaml:"repeat"`
	Reconnect bool `yaml:"reconnect"`
	Web       bool `yaml:"web"`
}

// ParseScenario reads and validates a scenario file.
func ParseScenario(text []byte) (Scenario, error) {
	var file scenarioFile
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	decoder.KnownFields(true)
	if err := decoder.Decode(&file); err != nil && !errors.Is(err, io.EOF) {
		return Scenario{}, err
	}
	if err := decoder.Decode(new(yaml.Node)); !errors.Is(err, io.EOF) {
		return Scenario{}, errors.New("a file holds one scenario, and this has more after it")
	}
	if file.Version != formatVersion {
		return Scenario{}, fmt.Errorf("a scenario must say version: %d", formatVersion)
	}
	s := Scenario{Duration: time.Duration(file.Duration), Warmup: time.Duration(file.Warmup), Seed: valueOr(file.Seed, 1)}
	var longest time.Duration
	for _, f := range file.Flows {
		if valueOr(f.Count, 1) == 0 {
			return Scenario{}, errors.New("a flow's count must be at least 1")
		}
		s.Flows = append(s.Flows, f.flow())
		longest = max(longest, time.Duration(f.RTT))
	}
	for i, l := range file.Links {
		s.Links = append(s.Links, Link{Name: cmp.Or(l.Name, fmt.Sprint("link", i+1)), Config: link.Config{
			Rate: cc.Rate(l.Rate), Queue: valueOr(l.Queue, DefaultQueue(cc.Rate(l.Rate), longest)),
			MarkAbove: time.Duration(l.MarkAbove), Loss: l.Loss, LossEvery: l.LossEvery, Reorder: l.Reorder,
		}})
	}
	return s, s.Validate()
}

func (f flowFile) flow() Flow {
	flow := Flow{
		Name: f.Name, Count: valueOr(f.Count, 1), ECN: f.ECN, MaxRate: cc.Rate(f.MaxRate), Unpaced: f.Unpaced,
		Settings: cc.Settings{Algorithm: f.Algorithm, Params: f.Params, CWV: f.CWV, SlowStart: f.SlowStart},
		Via:      f.Via, RTT: time.Duration(f.RTT), Jitter: time.Duration(f.Jitter),
		AckEvery: f.AckEvery, ReceiveWindow: cc.Bytes(f.ReceiveWindow), Start: time.Duration(f.Start),
		Source: Source{Repeat: f.Repeat, Reconnect: f.Reconnect, Web: f.Web},
	}
	for _, t := range f.Transfers {
		flow.Transfers = append(flow.Transfers, Transfer{Pause: time.Duration(t.Pause), Size: cc.Bytes(t.Size)})
	}
	return flow
}

func valueOr[T any](p *T, fallback T) T {
	if p == nil {
		return fallback
	}
	return *p
}

// Quantities are written with their units.
type (
	duration time.Duration
	rate     cc.Rate
	size     cc.Bytes
)

func (d *duration) UnmarshalText(text []byte) error {
	parsed, err := time.ParseDuration(string(text))
	*d = duration(parsed)
	return err
}

func (r *rate) UnmarshalText(text []byte) error { return (*units.RateFlag)(r).Set(string(text)) }

func (s *size) UnmarshalText(text []byte) error { return (*units.SizeFlag)(s).Set(string(text)) }
