package lab

import (
	"fmt"
	"os"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"
)

const threadNamespace = "/proc/thread-self/ns/net"

// home is the process's own namespace. It is opened before any thread leaves it.
var home = sync.OnceValues(func() (*os.File, error) { return os.Open(threadNamespace) })

// newNamespace returns the only reference to a new network namespace.
func newNamespace() (*os.File, error) {
	leave, err := moveThread(func() error { return unix.Unshare(unix.CLONE_NEWNET) })
	if err != nil {
		return nil, fmt.Errorf("create a network namespace: %w", err)
	}
	defer leave()
	return os.Open(threadNamespace)
}

// enter puts the calling goroutine in ns until it calls leave, which it may do
// more than once.
func enter(ns *os.File) (leave func(), err error) {
	leave, err = moveThread(func() error { return setNamespace(ns) })
	if err != nil {
		return nil, fmt.Errorf("enter a network namespace: %w", err)
	}
	return leave, nil
}

func moveThread(move func() error) (leave func(), err error) {
	origin, err := home()
	if err != nil {
		return nil, err
	}
	runtime.LockOSThread()
	if err := move(); err != nil {
		runtime.UnlockOSThread()
		return nil, err
	}
	return sync.OnceFunc(func() {
		if err := setNamespace(origin); err != nil {
			// Other goroutines would go on to open their sockets in the wrong place.
			panic(fmt.Sprintf("lab: cannot return to the process's network namespace: %v", err))
		}
		runtime.UnlockOSThread()
	}), nil
}

func setNamespace(ns *os.File) error {
	raw, err := ns.SyscallConn()
	if err != nil {
		return err
	}
	return Control(raw, func(fd int) error { return unix.Setns(fd, unix.CLONE_NEWNET) })
}

// newScratchDir returns the only reference to an empty file system that is
// mounted nowhere.
func newScratchDir() (*os.File, error) {
	fs, err := unix.Fsopen("tmpfs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("open tmpfs: %w", err)
	}
	defer unix.Close(fs)
	if err := unix.FsconfigCreate(fs); err != nil {
		return nil, fmt.Errorf("create tmpfs: %w", err)
	}
	dir, err := unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("mount tmpfs: %w", err)
	}
	return os.NewFile(uintptr(dir), "scratch"), nil
}
