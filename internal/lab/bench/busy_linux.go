package bench

import (
	"os/exec"
	"runtime"
)

// occupyCores starts two spinning processes for each core. They end with the trial's lab.
func (r *rig) occupyCores() error {
	for range 2 * runtime.NumCPU() {
		if _, err := r.near.Start(exec.Command("sh", "-c", "while :; do :; done")); err != nil {
			return err
		}
	}
	return nil
}
