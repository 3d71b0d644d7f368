package host

import (
	"errors"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// shortSlice is the least that Linux allows. Its default is 0.7 ms or more.
const shortSlice = 100 * time.Microsecond

// AskForShortSlices has the process woken on time on a busy host. From Linux 6.12 on, a
// thread with a short time slice preempts those with longer ones, and gets no more of the
// processor for it. That needs no privilege, and older kernels ignore it.
//
// Threads that start later inherit the slice.
func AskForShortSlices() error {
	// A thread may start meanwhile, from one that has not been reached.
	done := map[string]bool{}
	for before := -1; len(done) > before; {
		before = len(done)
		threads, err := os.ReadDir("/proc/self/task")
		if err != nil {
			return err
		}
		for _, thread := range threads {
			if id, _ := strconv.Atoi(thread.Name()); !done[thread.Name()] {
				done[thread.Name()] = true
				if err := shortenSlice(id); err != nil && !errors.Is(err, unix.ESRCH) {
					return err
				}
			}
		}
	}
	return nil
}

// shortenSlice keeps the thread's nice value, and any policy that the operator has chosen.
func shortenSlice(thread int) error {
	attr, err := unix.SchedGetAttr(thread, 0)
	if err != nil || attr.Policy != unix.SCHED_NORMAL {
		return err
	}
	attr.Runtime = uint64(shortSlice)
	return unix.SchedSetAttr(thread, attr, 0)
}
