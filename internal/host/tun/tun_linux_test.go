package tun

import (
	"errors"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/internal/lab/labtest"
)

func TestAttachingAQueueTakesTheCapability(t *testing.T) {
	labtest.Require(t)
	runtime.LockOSThread() // for good: the thread, and its namespace, end with the test
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	check(unix.Unshare(unix.CLONE_NEWNET))
	device, err := Open("queues", 3)
	check(err)
	defer func() { check(device.Close()) }()
	attach := func() error {
		fd, err := unix.Open(Path, unix.O_RDWR|unix.O_CLOEXEC, 0)
		check(err)
		defer unix.Close(fd)
		request, err := unix.NewIfreq("queues")
		check(err)
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI | unix.IFF_VNET_HDR | unix.IFF_MULTI_QUEUE)
		return unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	}
	check(attach())
	var none [2]unix.CapUserData
	check(unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0]))
	if err := attach(); !errors.Is(err, unix.EPERM) {
		t.Errorf("without capabilities: %v, want %v", err, unix.EPERM)
	}
}
