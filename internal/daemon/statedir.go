package daemon

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// stateDir has an empty path if there is none.
type stateDir struct {
	path string
	// made lists the directories that did not exist before, deepest first.
	made []string
}

// makeStateDir also finds out whether the directory can be written.
func makeStateDir(path string) (stateDir, error) {
	dir := stateDir{path: path}
	if path == "" {
		return dir, nil
	}
	for p := filepath.Clean(path); p != filepath.Dir(p); p = filepath.Dir(p) {
		if _, err := os.Lstat(p); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		dir.made = append(dir.made, p)
	}
	err := os.MkdirAll(path, 0o700)
	if err == nil {
		var probe *os.File
		if probe, err = os.CreateTemp(path, "probe"); err == nil {
			err = errors.Join(probe.Close(), os.Remove(probe.Name()))
		}
	}
	if err != nil {
		dir.undo()
		return stateDir{}, err
	}
	return dir, nil
}

// undo removes the directories that were made, if they are still empty.
func (d stateDir) undo() {
	for _, path := range d.made {
		_ = os.Remove(path)
	}
}
