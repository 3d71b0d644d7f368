package lab

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// Check returns an error that lists all that this process lacks to run a lab
// with a proxy in it.
func Check() error {
	var sets [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		return fmt.Errorf("read this process's capabilities: %w", err)
	}
	missing := missingCapabilities(uint64(sets[1].Effective)<<32 | uint64(sets[0].Effective))
	if err := unix.Access(tunDevice, unix.R_OK|unix.W_OK); err != nil {
		missing = append(missing, fmt.Sprintf("%s, for the emulated WAN (%v)", tunDevice, err))
	}
	if len(missing) == 0 {
		return nil
	}
	advice := "run it with sudo"
	if os.Geteuid() == 0 {
		advice = "in a container, use a privileged one"
	}
	return fmt.Errorf("the lab lacks:\n  %s\n%s", strings.Join(missing, "\n  "), advice)
}

func missingCapabilities(effective uint64) (missing []string) {
	for _, c := range []struct {
		bit int
		why string
	}{
		{unix.CAP_SYS_ADMIN, "CAP_SYS_ADMIN, to create network namespaces"},
		{unix.CAP_NET_ADMIN, "CAP_NET_ADMIN, to set up their interfaces"},
		{unix.CAP_BPF, "CAP_BPF, for the proxy's tc programs"},
		{unix.CAP_SETPCAP, "CAP_SETPCAP, to take all other capabilities from the proxy"},
	} {
		if effective&(1<<c.bit) == 0 {
			missing = append(missing, c.why)
		}
	}
	return missing
}
