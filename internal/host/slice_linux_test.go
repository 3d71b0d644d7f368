package host

import (
	"os"
	"runtime"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"
)

func TestEveryThreadGetsAShortSliceAndKeepsItsNiceValue(t *testing.T) {
	runtime.LockOSThread() // the thread ends with the test, since its nice value cannot be put back
	const nicest = 19
	if err := unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), nicest); err != nil {
		t.Fatal(err)
	}
	if err := AskForShortSlices(); err != nil {
		t.Fatal(err)
	}
	own, err := unix.SchedGetAttr(0, 0)
	if err != nil || own.Nice != nicest {
		t.Fatalf("this thread has %+v, error %v", own, err)
	}
	if own.Runtime == 0 {
		return // before Linux 6.12 a thread has no slice of its own
	}
	threads, err := os.ReadDir("/proc/self/task")
	if err != nil {
		t.Fatal(err)
	}
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		if attr, err := unix.SchedGetAttr(id, 0); err == nil && attr.Runtime != uint64(shortSlice) {
			t.Errorf("thread %d has a slice of %d ns", id, attr.Runtime)
		}
	}
}
