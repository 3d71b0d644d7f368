package bench

import (
	"context"
	"net"

	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/internal/lab"
)

// neighbourFamily keeps the neighbour out of the proxy, whose route has only IPv4.
const neighbourFamily = lab.IPv6

// connectNeighbour opens the connection of a tuned CUBIC flow on the same path.
func (r *rig) connectNeighbour(ctx context.Context) (sender, receiver *net.TCPConn, err error) {
	buffer := lab.IntOption(unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, int(r.Case.tunedBuffer()/2)) // the kernel doubles it
	return r.near.Connect(ctx, r.far, neighbourFamily, lab.Congestion(tunedCubic.kernelAlgorithm()), buffer)
}
