package journal

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/stack"
)

// FileName is the journal's name in the state directory.
const FileName = "flows"

const (
	// maxFileSize holds eight million records.
	maxFileSize = 1 << 30
	// growth is how much the file is extended at a time.
	growth = 64 << 10
)

var errUnreadable = errors.New("unreadable")

// Journal is an open record of flows. The file is mapped into memory, so a debt is
// on record before it is acknowledged, at the cost of no system call. It is never
// synced: the page cache outlives the process, and a crash of the host ends its own
// connections anyway.
//
// Calls may overlap, unless they concern the same slot. A nil *Journal keeps nothing.
type Journal struct {
	file    *os.File
	onError func(error)
	// mapped covers the largest file, and size bytes of it exist.
	mapped []byte
	age    time.Duration
	// broken tells onError of the first write that fails.
	broken sync.Once

	mu      sync.Mutex
	size    int
	records int
	free    []Slot        // each with the slot after it
	end     Slot          // the first slot never used
	short   map[Slot]bool // the records of version 1, which take one slot
}

// Open locks the journal in dir and returns the records that an earlier
// process left, which stay until they are removed. onError is told of what does
// not stop the proxy: a failed write, or a file that it had to set aside.
func Open(dir string, onError func(error)) (*Journal, map[Slot]Record, error) {
	path := filepath.Join(dir, FileName)
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, nil, err
	}
	j := &Journal{file: file, onError: onError, end: 1, short: map[Slot]bool{}}
	records, err := j.load()
	if errors.Is(err, errUnreadable) {
		aside := path + ".unreadable"
		onError(fmt.Errorf("%s: %w; it is kept as %s", path, err, aside))
		if err := errors.Join(os.Rename(path, aside), file.Close()); err != nil {
			return nil, nil, err
		}
		return Open(dir, onError)
	}
	if err != nil {
		return nil, nil, errors.Join(fmt.Errorf("%s: %w", path, err), file.Close())
	}
	return j, records, nil
}

func (j *Journal) load() (map[Slot]Record, error) {
	if err := unix.Flock(int(j.file.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return nil, errors.New("another longhaul is using it; give each its own state directory")
	} else if err != nil {
		return nil, fmt.Errorf("lock: %w", err)
	}
	info, err := j.file.Stat()
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(io.LimitReader(j.file, maxFileSize))
	if err != nil {
		return nil, err
	}
	records, err := decodeFile(data)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errUnreadable, err)
	}
	for s, r := range records {
		if j.end = max(j.end, s+r.slots()); r.Version1 {
			j.short[s] = true
		}
	}
	for s := Slot(1); s+1 < j.end; {
		if r, used := records[s]; used {
			s += r.slots()
		} else if _, nextUsed := records[s+1]; nextUsed {
			s++
		} else {
			j.free, s = append(j.free, s), s+2
		}
	}
	j.records, j.size, j.age = len(records), int(j.end)*slotSize, time.Since(info.ModTime())

	// What lies past the last record may be half of one that was being written.
	header := headerSlot()
	if _, err := j.file.WriteAt(header[:], 0); err != nil {
		return nil, err
	}
	if err := j.file.Truncate(int64(j.size)); err != nil {
		return nil, err
	}
	if j.mapped, err = unix.Mmap(int(j.file.Fd()), 0, maxFileSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
		return nil, fmt.Errorf("map it into memory: %w", err)
	}
	return records, nil
}

// Touch shows the next process that the records were still true now.
func (j *Journal) Touch() error {
	if j == nil {
		return nil
	}
	return os.Chtimes(j.file.Name(), time.Time{}, time.Now())
}

// Age returns how long ago the earlier process last wrote, or called Touch.
func (j *Journal) Age() time.Duration { return j.age }

// Add records a flow. It returns the zero Slot if it could not.
func (j *Journal) Add(r Record) Slot {
	if j == nil {
		return 0
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	s := j.end
	if last := len(j.free) - 1; last >= 0 {
		s, j.free = j.free[last], j.free[:last]
	} else if err := j.reserve(s + 2); err != nil {
		j.fail(err)
		return 0
	} else {
		j.end += 2
	}
	j.records++
	first, second := r.encode()
	// The first slot makes the record count, so it goes last.
	j.write(s+1, 0, second[:])
	j.write(s, 0, first[:])
	return s
}

// reserve makes the file reach a slot. It writes zeros, since a full disk would
// otherwise show only as a fault in the mapping.
func (j *Journal) reserve(end Slot) error {
	if int(end)*slotSize <= j.size {
		return nil
	}
	if j.size+growth > maxFileSize {
		return errors.New("the record of flows is full")
	}
	if _, err := j.file.WriteAt(make([]byte, growth), int64(j.size)); err != nil {
		return err
	}
	j.size += growth
	return nil
}

// SetDebt changes what a record says that one end is owed. The zero Slot holds none.
func (j *Journal) SetDebt(s Slot, to stack.Side, debt stack.Debt) {
	if j != nil && s != 0 {
		encoded := encodeDebt(debt)
		j.write(s+1, debtOffset(to), encoded[:])
	}
}

// Remove erases a record. The zero Slot holds none.
func (j *Journal) Remove(s Slot) {
	if j == nil || s == 0 {
		return
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.records--
	var empty slot
	j.write(s, 0, empty[:])
	if !j.short[s] {
		j.write(s+1, 0, empty[:])
		j.free = append(j.free, s)
	}
}

// write survives a fault, which comes if another program cuts the file short, or a
// copy-on-write file system is full.
func (j *Journal) write(s Slot, offset int, b []byte) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if fault := recover(); fault != nil {
			j.fail(fmt.Errorf("write %s: %v", j.file.Name(), fault))
		}
	}()
	copy(j.mapped[int(s)*slotSize+offset:], b)
}

func (j *Journal) fail(err error) { j.broken.Do(func() { j.onError(err) }) }

// Close deletes the file if it holds no record. No other call may follow it.
func (j *Journal) Close() error {
	if j == nil {
		return nil
	}
	err := unix.Munmap(j.mapped)
	if j.records == 0 {
		err = errors.Join(err, os.Remove(j.file.Name()))
	} else {
		err = errors.Join(err, j.Touch())
	}
	return errors.Join(err, j.file.Close())
}
