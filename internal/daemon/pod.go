package daemon

import (
	"errors"
	"io/fs"
	"os"
	"time"

	"go.uber.org/zap"
)

// Pod names the files by which a sidecar learns of its pod, and informs it.
type Pod struct {
	// GraceMark is made when the pod's grace period begins.
	GraceMark string
	// TerminationMessage is what the pod's status shows once the container has ended.
	TerminationMessage string
	// NetDir has the kernel's tables for the pod's network.
	NetDir string
}

// ThisPod has the paths in the container that package inject defines.
var ThisPod = Pod{GraceMark: "/var/lib/longhaul/stopping", TerminationMessage: "/dev/termination-log", NetDir: "/proc/net"}

// MarkGrace is for the preStop hook, which the kubelet runs long before it signals
// a sidecar. The first mark counts.
func (p Pod) MarkGrace() error {
	mark, err := os.OpenFile(p.GraceMark, os.O_CREATE|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	return mark.Close()
}

// clearGrace forgets the mark of an earlier container in a pod that has lived on.
func (p Pod) clearGrace(log *zap.Logger) {
	if err := os.Remove(p.GraceMark); err != nil && !errors.Is(err, fs.ErrNotExist) {
		log.Warn("cannot remove the mark of an earlier stop", zap.Error(err))
	}
}

func (p Pod) graceUsed() time.Duration {
	mark, err := os.Stat(p.GraceMark)
	if err != nil {
		return 0
	}
	return max(time.Since(mark.ModTime()), 0)
}

// leaveMessage replaces the termination message. Outside a pod there is no such file, and none is made.
func (p Pod) leaveMessage(text string, log *zap.Logger) {
	file, err := os.OpenFile(p.TerminationMessage, os.O_WRONLY|os.O_TRUNC, 0)
	if err == nil {
		_, err = file.WriteString(text)
		err = errors.Join(err, file.Close())
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		log.Warn("cannot write the termination message", zap.Error(err))
	}
}
