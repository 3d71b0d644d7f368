package capture

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"sync"

	"github.com/cilium/ebpf"

	"github.com/longhaul-proxy/longhaul/internal/tun"
)

// Config says where and how to capture.
type Config struct {
	// Interfaces are the WAN interfaces; none means those of the default routes.
	Interfaces []string
	Mode       Mode
	MaxFlows   int
}

// Capture is a set of attached hooks. Its methods are safe for concurrent use.
type Capture struct {
	// LAN carries the packets of the local end, and WAN those of the remote end.
	LAN, WAN *tun.Device

	objects tcObjects
	mode    Mode
	// owned is closed in reverse order.
	owned []io.Closer

	mu    sync.Mutex
	hooks []*hook // one for each interface, in the order configured

	prefixMu sync.Mutex
	prefixes map[netip.Prefix]struct{}
}

// Open attaches the hooks, which capture nothing until SetPrefixes. After an
// error nothing is left behind.
func Open(config Config) (*Capture, error) {
	c := &Capture{mode: config.Mode, prefixes: map[netip.Prefix]struct{}{}}
	if err := c.open(config); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func (c *Capture) open(config Config) error {
	if err := config.Mode.validate(); err != nil {
		return err
	}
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
	}
	if err := c.load(config.MaxFlows); err != nil {
		return err
	}
	// The order is that of enum device.
	if c.LAN, err = c.openDevice(0, "lh-lan%d", c.objects.FromLanDevice); err != nil {
		return err
	}
	if c.WAN, err = c.openDevice(1, "lh-wan%d", c.objects.FromWanDevice); err != nil {
		return err
	}
	for _, link := range links {
		h := &hook{Interface: Interface{Name: link.Attrs().Name}}
		c.hooks = append(c.hooks, h)
		if err := c.attachHook(h, link); err != nil {
			return err
		}
	}
	return nil
}

func (c *Capture) load(maxFlows int) error {
	spec, err := loadTc()
	if err != nil {
		return err
	}
	spec.Maps["flows"].MaxEntries = uint32(maxFlows)
	if err := spec.LoadAndAssign(&c.objects, nil); err != nil {
		return fmt.Errorf("load the tc programs, which need Linux 5.10 or later with CONFIG_BPF_SYSCALL: %w", err)
	}
	c.owned = append(c.owned, &c.objects)
	return nil
}

func (c *Capture) openDevice(slot uint32, name string, program *ebpf.Program) (*tun.Device, error) {
	device, err := tun.Open(name)
	if err != nil {
		return nil, err
	}
	c.owned = append(c.owned, device)
	attached, err := c.attach(device.Index(), program, nil)
	if err != nil {
		return nil, err
	}
	c.owned = append(c.owned, attached)
	return device, c.objects.Devices.Put(slot, uint32(device.Index()))
}

// Mode returns how the programs are attached: TCX or ClsBPF.
func (c *Capture) Mode() Mode { return c.mode }

// Close detaches the hooks and removes the devices.
func (c *Capture) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var errs []error
	for _, h := range c.hooks {
		errs = append(errs, h.detach())
	}
	errs = append(errs, closers(c.owned).Close())
	c.hooks, c.owned = nil, nil
	return errors.Join(errs...)
}

// closers closes its elements in reverse order.
type closers []io.Closer

func (cs closers) Close() error {
	var errs []error
	for _, c := range slices.Backward(cs) {
		errs = append(errs, c.Close())
	}
	return errors.Join(errs...)
}
