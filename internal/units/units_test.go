package units

import (
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/longhaul-proxy/longhaul/cc"
)

func TestParseRate(t *testing.T) {
	for text, want := range map[string]cc.Rate{
		"800Mbit": 1e8, "800 Mbps": 1e8, "800mbps": 1e8, "800 MBPS": 1e8, "800MBIT": 1e8, "800 Mb/s": 1e8,
		"1Gbit/s": 1.25e8, " 1 Gbits/sec ": 1.25e8, "0.8gbit": 1e8, "8e8bit": 1e8, "800\u00a0Mbit": 1e8,
		"100MB/s": 1e8, "100MBps": 1e8, "1MiB/s": 1 << 20, "100 Mbytes/s": 1e8, "64kb/s": 8000, "0": 0,
	} {
		if got, err := ParseRate(text); err != nil || got != want {
			t.Errorf("ParseRate(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
	for text, cause := range map[string]string{
		"800M": "800Mbit for bits or 800MB/s", "800": "ambiguous", "800MB": "ambiguous", "800mb/s": "ambiguous",
		"-1Mbit": "negative", "": "number", "NaN": "number", "1,5Gbit": "comma", "1e999bit": "too large",
		"5 Mfoo": `unknown unit "Mfoo"`, "1 000Mbit": "unknown unit",
	} {
		if _, err := ParseRate(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("ParseRate(%q) fails with %v, want %q", text, err, cause)
		}
	}
}

func TestParseSize(t *testing.T) {
	for text, want := range map[string]cc.Bytes{
		"512MiB": 512 << 20, "512Mi": 512 << 20, "1.5 gib": 3 << 29, "2GB": 2e9, "4096": 4096, "7 bytes": 7, "0": 0,
	} {
		if got, err := ParseSize(text); err != nil || got != want {
			t.Errorf("ParseSize(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
	for text, cause := range map[string]string{
		"512M": "512MiB for powers of 1024", "1Mbit": "unknown unit", "0.2": "less than a byte", "99999TiB": "too large",
	} {
		if _, err := ParseSize(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("ParseSize(%q) fails with %v, want %q", text, err, cause)
		}
	}
}

func TestFormat(t *testing.T) {
	for _, c := range [][2]string{
		{FormatRate(0), "0 bit/s"}, {FormatRate(1.0153e8), "812 Mbit/s"}, {FormatRate(1.24999e8), "1 Gbit/s"},
		{FormatRate(1.5432e6), "12.3 Mbit/s"}, {FormatSize(1023), "1023 B"}, {FormatSize(3 << 29), "1.5 GiB"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}

func TestFlags(t *testing.T) {
	rate, size := cc.Rate(1.25e8), cc.Bytes(0)
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.Var((*RateFlag)(&rate), "rate", "")
	flags.Var((*SizeFlag)(&size), "size", "")
	if help := flags.FlagUsages(); strings.Count(help, "default") != 1 || !strings.Contains(help, "1Gbit/s") {
		t.Errorf("help shows the wrong defaults:\n%s", help)
	}
	if err := flags.Parse([]string{"--rate=8Mbit", "--size=1KiB"}); err != nil || rate != 1e6 || size != 1024 {
		t.Errorf("got %v, %v, %v", rate, size, err)
	}
}
