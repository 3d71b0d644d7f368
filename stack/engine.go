package stack

import (
	"container/heap"
	"iter"
	"maps"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/stack/internal/netstack"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// Side is one of a connection's two ends.
type Side int

// The sides.
const (
	LAN Side = iota // the application
	WAN             // its peer
)

func (s Side) other() Side { return 1 - s }

func (s Side) String() string {
	if s == LAN {
		return "application"
	}
	return "peer"
}

// Device sends frames to one side. A frame that fails counts as lost.
type Device interface {
	Write(parts [][]byte) error
}

// Owner decides which connections an engine carries, and is told their fate.
type Owner interface {
	// Route returns the policy for a connection whose SYN the engine has been
	// given, or false to leave it alone.
	Route(id FlowID, inbound bool) (Policy, bool)
	// Claim arranges for all the flow's packets to reach the engine, and
	// returns the MTU of its WAN interface. An error sends it direct.
	Claim(*Flow) (mtu int, err error)
	// Split says that the engine is about to acknowledge data itself.
	Split(*Flow)
	// Owes says what one end of a split flow would lose in a crash. It comes before
	// any acknowledgment that adds to that, so it must be quick.
	Owes(f *Flow, to Side, debt Debt)
	// ScaleTooSmall says that the application's window scale limits what the peer
	// sends, or would if the handshake had not been rewritten.
	ScaleTooSmall(*Flow)
	// Closed ends a claim or an adoption. The error is nil after a clean close, and
	// a Left if the connection goes on without the engine.
	Closed(*Flow, error)
}

// Config is what an engine needs.
type Config struct {
	Devices [2]Device
	Owner   Owner
	// Clock must be monotonic and positive.
	Clock func() cc.Time
	// Memory bounds the flows' state and buffers together.
	Memory   cc.Bytes
	MaxFlows int
}

// Engine relays any number of flows.
type Engine struct {
	config    Config
	inbox     *netstack.Inbox
	netstacks [2]*netstack.Stack
	family    *family
	counted   counted
	// fragmentsSeen counts the IP fragments that it has been given.
	fragmentsSeen uint64
	// budget counts what the siblings hold too, as of the latest settle.
	budget    budget
	load      load
	admission admission
	dropped   map[string]int64

	flows map[FlowID]*Flow
	// ready flows have work to do now, and timers holds those with a deadline.
	ready, serving []*Flow
	timers         timerHeap

	// receiving is set from the first frame of a batch until Serve.
	receiving bool
	packet    wire.Packet
	merger    merger
	headers   []byte
	parts     [][]byte
}

// New returns an engine with no flows.
func New(config Config) (*Engine, error) {
	reassembler, err := netstack.NewReassembler()
	if err != nil {
		return nil, err
	}
	return newEngine(config, &family{
		asymmetric: sharedAsymmetry{services: asymmetricServices{}},
		fragments:  fragments{reassembler: reassembler, incomplete: map[datagramID]incomplete{}},
	})
}

func newEngine(config Config, family *family) (*Engine, error) {
	e := &Engine{
		config: config, family: family, counted: family.join(), inbox: netstack.NewInbox(), budget: budget{limit: config.Memory},
		admission: newAdmission(&family.asymmetric), dropped: newDropCounts(), flows: map[FlowID]*Flow{}, load: newLoad(),
	}
	e.merger.room = e.inbox.Spare()
	var err error
	for side := range e.netstacks {
		if e.netstacks[side], err = netstack.New(e.inbox); err != nil {
			e.Close()
			return nil, err
		}
	}
	return e, nil
}

// Buffer returns where to read a frame so that Receive need not copy it.
func (e *Engine) Buffer() []byte { return e.inbox.Bytes() }

// Receive takes a frame, which is the caller's again on return. Most of what it
// causes waits for the next Serve, so that a batch of frames shares the cost.
func (e *Engine) Receive(from Side, frame []byte) {
	if !e.receiving {
		e.receiving = true
		e.settle()
	}
	e.settleIfGrown()
	p := &e.packet
	if p.Parse(frame); p.Kind == wire.Fragment {
		e.countUnfinished(from, p, 1)
		whole, ok := e.reassemble(p)
		if !ok {
			return
		}
		p.Parse(whole)
		e.countUnfinished(from, p, -1)
	}
	if p.Kind == wire.Corrupt {
		e.dropped[dropChecksum]++
		return
	}
	if p.Kind != wire.TCP && p.Kind != wire.TooBig {
		e.dropped[dropMalformed]++
		return
	}
	if from == WAN && e.merger.extendRun(p) {
		return
	}
	e.endRun()
	id := FlowID{Local: p.Src, Remote: p.Dst}
	// An ICMP error quotes a packet that was going to the side it comes from.
	if (from == WAN) == (p.Kind == wire.TCP) {
		id = FlowID{Local: p.Dst, Remote: p.Src}
	}
	switch f := e.flows[id]; {
	case f != nil:
		if from == LAN || !e.merger.beginRun(f, p) {
			f.receive(e.now(), from, p)
		}
	case p.Kind == wire.TCP && p.Opens():
		e.admit(e.now(), from, id, p)
	default:
		e.pass(from, p) // it was captured just before its flow was released
	}
}

// Serve does the work that is due, and returns when there will be more. Each
// flow gets one bounded turn, so that may be at once.
func (e *Engine) Serve() (deadline cc.Time, ok bool) {
	e.endRun()
	e.receiving = false
	e.settle()
	defer e.settle()
	now := e.now()
	e.measureLoad(now)
	for due := 0; due < timersPerTurn && len(e.timers) > 0 && e.timers[0].deadline <= now; due++ {
		e.wake(heap.Pop(&e.timers).(*Flow))
	}
	e.ready, e.serving = e.serving[:0], e.ready
	for _, f := range e.serving {
		f.ready = false
		if f.phase != nil {
			e.serveUnderLoad(now, f)
		}
	}
	clear(e.serving)
	if len(e.timers) == 0 {
		return 0, false
	}
	return e.timers[0].deadline, true
}

func (e *Engine) now() cc.Time { return e.config.Clock() }

func (e *Engine) wake(f *Flow) {
	if !f.ready {
		f.ready = true
		e.ready = append(e.ready, f)
	}
}

// Flows yields the live flows. They may be aborted on the way.
func (e *Engine) Flows() iter.Seq[*Flow] { return maps.Values(e.flows) }

// Memory returns how much of Config.Memory is in use, by the siblings too.
func (e *Engine) Memory() cc.Bytes {
	e.settle()
	return e.budget.used
}

// Close frees the engine, whose flows must be closed.
func (e *Engine) Close() {
	for _, s := range e.netstacks {
		if s != nil {
			s.Close()
		}
	}
	if e.family.engines.Add(-1) == 0 {
		e.family.fragments.reassembler.Close()
	}
}

// pass sends a packet on its way untouched.
func (e *Engine) pass(from Side, p *wire.Packet) {
	e.parts = append(e.parts[:0], p.Frame)
	e.write(from.other())
}

// send writes a segment without payload.
func (e *Engine) send(to Side, seg *wire.Segment) {
	e.headers = seg.AppendFrame(e.headers[:0], 0, 0)
	e.parts = append(e.parts[:0], e.headers)
	e.write(to)
}

// frameData puts in e.parts a segment whose payload is the size bytes of q from offset.
func (e *Engine) frameData(seg *wire.Segment, q *byteQueue, offset, size, mss cc.Bytes) {
	e.headers = seg.AppendFrame(e.headers[:0], int(size), int(mss))
	e.parts = q.appendSlices(append(e.parts[:0], e.headers), offset, size)
}

// write sends the frame in e.parts.
func (e *Engine) write(to Side) {
	if e.config.Devices[to].Write(e.parts) != nil {
		e.dropped[dropWriteFailed]++
	}
}
