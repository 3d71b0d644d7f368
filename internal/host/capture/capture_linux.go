package capture

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"

	"github.com/longhaul-proxy/longhaul/internal/host/tun"
	"github.com/longhaul-proxy/longhaul/stack"
)

// Config says where and how to capture.
type Config struct {
	// Interfaces are the WAN interfaces; none means those of the default routes.
	Interfaces []string
	Mode       Mode
	// MaxFlows can be claimed, and MaxWatched connections followed in the kernel.
	MaxFlows, MaxWatched int
	// Queues is how many each device has, up to MaxQueues. Zero means one.
	Queues int
}

// Capture is a set of attached hooks. Its methods are safe for concurrent use.
type Capture struct {
	// LAN carries the packets of the local end, and WAN those of the remote end.
	LAN, WAN *tun.Device
	// Tracer sends to the remote end as WAN does.
	Tracer *tun.Tracer

	objects  tcObjects
	capacity Capacity
	queues   int
	lease    lease
	mode     Mode
	// owned is closed in reverse order.
	owned []io.Closer

	// mu guards the stations. Their state is copied to current, so that the data
	// path never waits for netlink.
	mu      sync.Mutex
	devices []*station // on LAN, WAN and Tracer
	uplinks []*uplink  // one for each interface, in the order configured
	current atomic.Pointer[[]Interface]
	// lastUnannounced is as the latest reconcile found it.
	lastUnannounced string
	// paced is set once the LAN device has fq.
	paced bool
	// awaitsRoute is set while a flow's interface is down, and no other leads to its peer.
	awaitsRoute bool
	// pursuits holds, by index, the other interfaces to which flows have moved.
	pursuits map[int]*pursuit

	// missing holds the flows that are to be looked for.
	missing chan stack.FlowID

	prefixMu sync.Mutex
	prefixes map[listedPrefix]struct{}
}

// Open attaches the hooks, which capture nothing until SetPrefixes. After an
// error nothing is left behind.
func Open(config Config) (*Capture, error) {
	c := &Capture{
		queues: max(config.Queues, 1), prefixes: map[listedPrefix]struct{}{},
		pursuits: map[int]*pursuit{}, missing: make(chan stack.FlowID, mostMissing),
	}
	if err := c.open(config); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func (c *Capture) open(config Config) error {
	links, err := FindInterfaces(config.Interfaces)
	if err != nil {
		return err
	}
	for _, link := range links {
		lock, err := lockInterface(link.Attrs().Name)
		if err != nil {
			return err
		}
		c.owned = append(c.owned, lock)
		awaitPursuit(link.Attrs().Name)
		c.uplinks = append(c.uplinks, &uplink{Interface: Interface{Name: link.Attrs().Name}, ports: map[int]*port{}})
	}
	if c.mode, err = config.Mode.Settle(); err != nil {
		return err
	}
	if err := removeLeftovers(links); err != nil {
		return err
	}
	if c.capacity, err = load(&c.objects, config.MaxFlows, config.MaxWatched); err != nil {
		return err
	}
	c.owned = append(c.owned, &c.objects)
	if err := c.lease.open(&c.objects); err != nil {
		return err
	}
	if err := c.objects.QueueCount.Put(uint32(0), uint32(c.queues)); err != nil {
		return err
	}
	// The order is that of enum device.
	if c.LAN, err = c.openDevice(0, "lh-lan%d", c.objects.FromLanDevice); err != nil {
		return err
	}
	if c.WAN, err = c.openDevice(1, "lh-wan%d", c.objects.FromWanDevice); err != nil {
		return err
	}
	if c.Tracer, err = tun.OpenTracer("lh-trace%d"); err != nil {
		return err
	}
	c.owned = append(c.owned, c.Tracer)
	if err := c.hookDevice(2, c.Tracer.Device, c.objects.FromWanDevice); err != nil {
		return err
	}
	for _, change := range c.reconcile() {
		if change.Fault != nil {
			return fmt.Errorf("interface %s: %w", change.Name, change.Fault)
		}
	}
	return nil
}

// removeLeftovers removes the filters of a proxy that crashed, from our own interfaces and
// from all that no proxy holds. They pass everything, but their maps count against the
// limit on locked memory.
func removeLeftovers(own []netlink.Link) error {
	var errs []error
	for _, link := range own {
		errs = append(errs, (&clsactHooks{index: link.Attrs().Index}).removeAll())
	}
	// They may be on a bridge's port, or on an interface that it pursued. Those need not concern us.
	qdiscs, _ := netlink.QdiscList(nil)
	for _, q := range qdiscs {
		if q.Type() != "clsact" {
			continue
		}
		if l, err := netlink.LinkByIndex(q.Attrs().LinkIndex); err == nil && !isLocked(l.Attrs().Name) && !isLocked(pursuitLock+l.Attrs().Name) {
			_ = (&clsactHooks{index: l.Attrs().Index}).removeAll()
		}
	}
	return errors.Join(errs...)
}

func (c *Capture) openDevice(slot uint32, name string, program *ebpf.Program) (*tun.Device, error) {
	device, err := tun.Open(name, c.queues)
	if err != nil {
		return nil, err
	}
	c.owned = append(c.owned, device)
	return device, c.hookDevice(slot, device, program)
}

func (c *Capture) hookDevice(slot uint32, device *tun.Device, program *ebpf.Program) error {
	s, err := newStation(c.mode.hooks(device.Index()), guard{post: ingressFirst, program: program})
	if err != nil {
		return err
	}
	c.owned, c.devices = append(c.owned, s), append(c.devices, s)
	if _, err := s.staff(); err != nil {
		return err
	}
	return c.objects.Devices.Put(slot, uint32(device.Index()))
}

// Mode returns how the programs are attached: TCX or ClsBPF.
func (c *Capture) Mode() Mode { return c.mode }

// Capacity returns what the kernel's maps hold.
func (c *Capture) Capacity() Capacity { return c.capacity }

// Close detaches the hooks and removes the devices.
func (c *Capture) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var errs []error
	for _, u := range c.uplinks {
		errs = append(errs, c.vacate(u))
	}
	for _, p := range c.pursuits {
		errs = append(errs, c.endPursuit(p))
	}
	errs = append(errs, closers(c.owned).Close())
	c.uplinks, c.devices, c.owned = nil, nil, nil
	return errors.Join(errs...)
}

type closerFunc func() error

func (f closerFunc) Close() error { return f() }

// closers closes its elements in reverse order.
type closers []io.Closer

func (cs closers) Close() error {
	var errs []error
	for _, c := range slices.Backward(cs) {
		errs = append(errs, c.Close())
	}
	return errors.Join(errs...)
}
