package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
)

// pair is both ends of a connection.
type pair struct{ sender, receiver *net.TCPConn }

// moveBulk runs the workloads that have a goodput, and checks every byte.
func (r *rig) moveBulk(ctx context.Context) error {
	pairs, err := r.connect(ctx)
	abort := func() {
		for _, p := range pairs {
			lab.Abort(p.sender)
			lab.Abort(p.receiver)
		}
	}
	defer abort()
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, abort)()
	var neighbour pair
	if r.Case.Neighbour {
		if neighbour.sender, neighbour.receiver, err = r.connectNeighbour(ctx); err != nil {
			return err
		}
		defer lab.Abort(neighbour.sender)
		defer lab.Abort(neighbour.receiver)
	}
	if r.Case.BusyHost {
		if err := r.occupyCores(); err != nil {
			return err
		}
	}
	m, err := r.startMeter(pairs)
	if err != nil {
		return err
	}
	if r.Case.Workload == Bursts {
		return r.sendBursts(ctx, m)
	}
	return r.stream(ctx, m, neighbour)
}

// connect returns those that it could open, even with an error.
func (r *rig) connect(ctx context.Context) (pairs []pair, err error) {
	algorithm := r.Sender.kernelAlgorithm()
	if r.Case.Workload == Download {
		algorithm = tunedBBR.kernelAlgorithm()
	}
	var mu sync.Mutex
	var dialing sync.WaitGroup
	for range r.Case.Flows {
		dialing.Go(func() {
			near, far, failure := r.near.Connect(ctx, r.far, lab.IPv4, lab.Congestion(algorithm))
			mu.Lock()
			defer mu.Unlock()
			switch {
			case failure != nil:
				err = failure
			case r.Case.Workload == Download:
				pairs = append(pairs, pair{sender: far, receiver: near})
			default:
				pairs = append(pairs, pair{sender: near, receiver: far})
			}
		})
	}
	dialing.Wait()
	return pairs, err
}

// stream reads the meter while the transfers still run, because a flow takes
// its counters with it.
func (r *rig) stream(ctx context.Context, m *meter, neighbour pair) error {
	ctx, stop := context.WithCancelCause(ctx)
	var running sync.WaitGroup
	defer running.Wait()
	defer stop(nil)
	start := func(t *lab.Transfer, p pair) {
		t.Duration = r.Duration + trialGrace
		running.Go(func() {
			_, err := t.Over(ctx, p.sender, p.receiver)
			stop(err)
		})
	}
	transfers := make([]lab.Transfer, len(m.pairs))
	for i, p := range m.pairs {
		start(&transfers[i], p)
	}
	var beside lab.Transfer
	if r.Case.Neighbour {
		start(&beside, neighbour)
	}
	running.Go(func() { r.varyDelay(ctx) })
	const sampleEvery = 250 * time.Millisecond
	for left := r.Duration; left > 0; left = r.Duration - time.Since(m.start) {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(min(left, sampleEvery)):
			m.sampleSockets()
		}
	}
	var moved cc.Bytes
	for i := range transfers {
		moved += transfers[i].Received()
	}
	r.metrics[goodput] = float64(cc.RateOf(moved, time.Since(m.start)) / lab.Mbit)
	if r.Case.Neighbour {
		r.metrics[neighbourShare] = float64(cc.RateOf(beside.Received(), time.Since(m.start)) / r.Case.Rate)
	}
	return m.finish(ctx, moved)
}

// sendBursts times each from its first write to the arrival of its last byte.
func (r *rig) sendBursts(ctx context.Context, m *meter) error {
	p, out, in := m.pairs[0], lab.NewStream(1), lab.NewStream(1)
	var times []float64
	for {
		start, sent := time.Now(), make(chan error, 1)
		go func() {
			err := out.Send(p.sender, r.Case.Burst)
			m.sampleSockets()
			sent <- err
		}()
		_, err := io.CopyN(in, p.receiver, int64(r.Case.Burst))
		times = append(times, milliseconds(time.Since(start)))
		if err != nil {
			lab.Abort(p.sender)
		}
		if err := errors.Join(err, <-sent, context.Cause(ctx)); err != nil {
			return fmt.Errorf("burst %d: %w", len(times), err)
		}
		if time.Since(m.start)+r.Case.Idle >= r.Duration {
			break
		}
		time.Sleep(r.Case.Idle)
	}
	median := spreadOf(times).Median
	r.metrics[burstTime] = median
	r.metrics[goodput] = float64(r.Case.Burst) / (median / 1000) / float64(lab.Mbit)
	return m.finish(ctx, in.Offset())
}

// meter measures what moving the data cost.
type meter struct {
	*rig
	pairs []pair
	start time.Time
	// The CPU time used before the start.
	machineBefore, proxyBefore time.Duration
	// mostQueued is the peak of what the sending sockets held.
	mostQueued cc.Bytes
}

func (r *rig) startMeter(pairs []pair) (m *meter, err error) {
	m = &meter{rig: r, pairs: pairs}
	m.machineBefore, m.proxyBefore, err = r.cpuTimes()
	m.start = time.Now()
	return m, err
}

func (r *rig) cpuTimes() (machine, proxy time.Duration, err error) {
	if machine, err = machineTime(); err != nil || r.proxy == nil {
		return machine, 0, err
	}
	usage, err := r.proxy.Usage()
	return machine, usage.CPU, err
}

func (m *meter) eachSender(f lab.SocketOption) error {
	for _, p := range m.pairs {
		raw, err := p.sender.SyscallConn()
		if err == nil {
			err = lab.Control(raw, f)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (m *meter) sampleSockets() {
	var queued cc.Bytes
	// A socket that has failed is the transfer's to report.
	_ = m.eachSender(func(fd int) error {
		n, err := unix.IoctlGetInt(fd, unix.SIOCOUTQ)
		queued += cc.Bytes(n)
		return err
	})
	m.mostQueued = max(m.mostQueued, queued)
}

func (m *meter) finish(ctx context.Context, moved cc.Bytes) error {
	if moved == 0 {
		return errors.New("nothing arrived")
	}
	direction := lab.Out
	if m.Case.Workload == Download {
		direction = lab.Back
	}
	wan := m.lab.WAN.Counters(direction)
	machine, proxy, cpuErr := m.cpuTimes()
	retransmissions, err := m.retransmissions(ctx)

	// Core-seconds per gigabit are cores per Gbit/s.
	gigabits := float64(moved) / float64(gigabit)
	m.metrics[delivered], m.metrics[resent] = float64(moved), float64(retransmissions)
	m.metrics[queueDrops], m.metrics[queueDelay] = float64(wan.QueueDrops), milliseconds(wan.MeanQueueDelay())
	m.metrics[machineCPU] = (machine - m.machineBefore).Seconds() / gigabits
	if m.proxy != nil {
		m.metrics[proxyCPU] = (proxy - m.proxyBefore).Seconds() / gigabits
	} else if direction == lab.Out {
		m.metrics[busyMemory] = mebibytes(m.mostQueued)
	}
	return errors.Join(cpuErr, err)
}

// retransmissions counts the segments that were sent over the WAN again.
func (m *meter) retransmissions(ctx context.Context) (total int64, err error) {
	if m.proxy != nil && m.Case.Workload != Download {
		return m.proxyRetransmissions(ctx)
	}
	err = m.eachSender(func(fd int) error {
		info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		total += int64(info.Total_retrans)
		return err
	})
	return total, err
}
