package demo

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
	"github.com/longhaul-proxy/longhaul/proxy"
)

// kernelAlgorithm is Linux's default. The application asks for it on every run but
// the tuned kernel's, because a machine may default to another.
const kernelAlgorithm = "cubic"

// contender is how the near host sends.
type contender struct {
	name string
	// algorithm is the proxy's, or empty if there is none.
	algorithm       string
	tuned, bothEnds bool
}

func (c Config) contenders() []contender {
	all := []contender{{name: "direct " + kernelAlgorithm}, {name: "direct bbr, tuned", tuned: true}}
	for _, algorithm := range c.Algorithms {
		all = append(all, contender{name: "longhaul " + algorithm, algorithm: algorithm})
	}
	if len(c.Algorithms) > 0 {
		all = append(all, contender{name: c.Algorithms[0] + " at both ends", algorithm: c.Algorithms[0], bothEnds: true})
	}
	return all
}

func (who contender) socketOption() lab.SocketOption {
	if who.tuned {
		return lab.Congestion("bbr")
	}
	return lab.Congestion(kernelAlgorithm)
}

// Run gives a stock kernel, a tuned one and each algorithm their turn, and reports to out.
func Run(ctx context.Context, c Config, out io.Writer) error {
	if err := c.validate(); err != nil {
		return err
	}
	s := newScreen(out, c)
	if err := introduce(s); err != nil {
		return err
	}
	var rows []row
	for _, who := range c.contenders() {
		r, err := measure(ctx, c, who, s)
		s.endProgress()
		switch {
		case err == nil:
			rows = append(rows, r)
		case ctx.Err() != nil:
			return errors.New("interrupted")
		case who.tuned && errors.Is(err, unix.ENOENT):
			fmt.Fprintf(out, "%-18s this kernel has no BBR\n", who.name)
		default:
			return fmt.Errorf("%s: %w", who.name, err)
		}
	}
	return s.summarize(rows)
}

// introduce describes the path, and the buffers that a lab's hosts inherit.
func introduce(s *screen) error {
	l, err := lab.New(lab.Config{})
	if err != nil {
		return err
	}
	defer l.Close()
	send, sendErr := bufferLimit(l.Near.Host(), "net.ipv4.tcp_wmem")
	receive, receiveErr := bufferLimit(l.Far.Host(), "net.ipv4.tcp_rmem")
	if err := errors.Join(sendErr, receiveErr); err != nil {
		return err
	}
	s.introduce(send, receive)
	return nil
}

// bufferLimit returns the last of a sysctl's minimum, default and maximum.
func bufferLimit(h *lab.Host, key string) (cc.Bytes, error) {
	text, err := h.ReadSysctl(key)
	if err != nil {
		return 0, err
	}
	var least, initial, most cc.Bytes
	_, err = fmt.Sscan(text, &least, &initial, &most)
	return most, err
}

// receiveBuffer is what the receiver needs so as not to be the limit. The
// kernel may offer as little as half of it as its window, and takes an int32.
func (c Config) receiveBuffer() cc.Bytes { return min(2*c.Rate.Over(c.RTT), math.MaxInt32) }

func growReceiver(h *lab.Host, needed cc.Bytes) error {
	if has, err := bufferLimit(h, "net.ipv4.tcp_rmem"); err != nil || has >= needed {
		return err
	}
	return h.Sysctl(fmt.Sprint("net.ipv4.tcp_rmem=4096 131072 ", needed))
}

// prepare sets the hosts up, and returns the near one's proxy if it has one.
func prepare(ctx context.Context, c Config, who contender, l *lab.Lab) (*lab.Proxy, error) {
	if err := growReceiver(l.Far.Host(), c.receiveBuffer()); err != nil {
		return nil, err
	}
	if who.tuned {
		sendBuffer := min(max(2*c.receiveBuffer(), 128<<20), math.MaxInt32)
		return nil, l.Near.Host().Sysctl(fmt.Sprint("net.ipv4.tcp_wmem=4096 16384 ", sendBuffer), "net.ipv4.tcp_slow_start_after_idle=0")
	}
	if who.algorithm == "" {
		return nil, nil
	}
	if who.bothEnds {
		if _, err := l.Far.Edge.StartProxy(ctx, c.Binary, append(l.Near.RemoteFlags(), "--algorithm", who.algorithm)...); err != nil {
			return nil, err
		}
	}
	return l.Near.Edge.StartProxy(ctx, c.Binary, append(l.Far.RemoteFlags(), "--algorithm", who.algorithm)...)
}

// measure runs a long transfer and then the objects, in a lab of their own, so that
// each contender starts with empty queues and meets the same run of random losses.
func measure(ctx context.Context, c Config, who contender, s *screen) (row, error) {
	r := row{sender: who.name}
	l, err := lab.New(lab.Config{Path: c.path(), Seed: c.Seed})
	if err != nil {
		return r, err
	}
	defer l.Close()
	p, err := prepare(ctx, c, who, l)
	if err != nil {
		return r, err
	}

	sender, receiver, err := l.Near.Host().Connect(ctx, l.Far.Host(), lab.IPv4, who.socketOption())
	if err != nil {
		return r, err
	}
	defer sender.Close()
	defer receiver.Close()
	if p != nil {
		if err := confirmCapture(ctx, p, who.algorithm); err != nil {
			return r, err
		}
	}

	transfer := &lab.Transfer{Duration: c.Duration}
	stop := watch(transfer, r.sender, s)
	r.result, err = transfer.Over(ctx, sender, receiver)
	stop()
	if r.wan = l.WAN.Counters(lab.Out); err == nil {
		s.finished(r)
		r.objects, err = putObjects(ctx, c, who, l)
	}
	if err != nil && p != nil {
		err = fmt.Errorf("%w\nthe proxy's log:\n%s", err, p.Output())
	}
	return r, err
}

// putObjects returns the time of each, up to the first that takes longer than the long transfer.
func putObjects(ctx context.Context, c Config, who contender, l *lab.Lab) (times []time.Duration, err error) {
	// Let the transfer's last packets leave the path.
	time.Sleep(min(2*c.RTT+c.Rate.TimeFor(cc.Bytes(c.Queue)*1500), c.Duration))
	store, err := l.Far.Host().OpenStore()
	if err != nil {
		return nil, err
	}
	defer store.Close()
	for _, size := range c.objects() {
		limited, cancel := context.WithTimeout(ctx, c.Duration)
		took, err := l.Near.Host().Put(limited, store, size, who.socketOption())
		tooSlow := errors.Is(limited.Err(), context.DeadlineExceeded)
		if cancel(); err != nil {
			if tooSlow {
				break
			}
			return nil, err
		}
		times = append(times, took)
	}
	return times, nil
}

// confirmCapture keeps a connection that went direct from passing as the proxy's.
func confirmCapture(ctx context.Context, p *lab.Proxy, algorithm string) error {
	body, err := p.Get(ctx, "/flows")
	if err != nil {
		return err
	}
	var flows []proxy.Flow
	if err := json.Unmarshal(body, &flows); err != nil {
		return fmt.Errorf("read the proxy's flows: %w", err)
	}
	if len(flows) != 1 || flows[0].Algorithm != algorithm {
		return fmt.Errorf("the proxy did not take the connection; its log:\n%s", p.Output())
	}
	return nil
}

// watch shows the transfer's progress until stop is called.
func watch(t *lab.Transfer, sender string, s *screen) (stop func()) {
	done := make(chan struct{})
	var watching sync.WaitGroup
	watching.Go(func() {
		ticker := time.NewTicker(500 * time.Millisecond)
		defer ticker.Stop()
		start := time.Now()
		for last, had := start, cc.Bytes(0); ; {
			select {
			case <-done:
				return
			case <-ticker.C:
			}
			now, has := time.Now(), t.Received()
			s.progress(sender, cc.RateOf(has-had, now.Sub(last)), now.Sub(start))
			last, had = now, has
		}
	})
	return func() {
		close(done)
		watching.Wait()
	}
}
