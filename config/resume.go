package config

import (
	"fmt"

	"github.com/longhaul-proxy/longhaul/internal/units"
)

// Resume is whether new flows start at the rate that their path lately carried.
// The empty value leaves that to the algorithm: on for AutoAlgorithm, and else off.
type Resume string

// The settings of Resume.
const (
	ResumeOn  Resume = "on"
	ResumeOff Resume = "off"
)

// With reports whether it is on with the algorithm of this canonical name.
func (r Resume) With(algorithm string) bool {
	return r == ResumeOn || r == "" && algorithm == AutoAlgorithm
}

func parseResume(s string) (Resume, error) {
	on, err := units.ParseBool(s)
	if on {
		return ResumeOn, err
	}
	return ResumeOff, err
}

func (r Resume) check() error {
	if r != "" && r != ResumeOn && r != ResumeOff {
		return fmt.Errorf("resume: unknown value %q; choose from %s, %s", r, ResumeOn, ResumeOff)
	}
	return nil
}
