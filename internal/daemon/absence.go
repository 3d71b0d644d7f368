package daemon

import (
	"context"
	"fmt"
	"sync/atomic"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/longhaul-proxy/longhaul/internal/daemon/admin"
)

// absence says why the xDS server has given no policy.
func (o *openSources) absence() (reason admin.Absence, cause string) {
	client, fault := o.client.Status(), o.faults.latest.Load()
	switch {
	case client.Rejecting:
		return admin.Rejected, fmt.Sprintf("the one from %s is faulty; the log says how", o.XDS)
	case client.Connected || fault == nil:
		return admin.Unanswered, fmt.Sprintf("%s has not sent one", o.XDS)
	case fault.Code() == codes.Unauthenticated || fault.Code() == codes.PermissionDenied:
		return admin.Denied, fmt.Sprintf("%s does not admit this proxy: %s", o.XDS, fault.Message())
	}
	return admin.Unreachable, fmt.Sprintf("there is no stream to %s: %s", o.XDS, fault.Message())
}

// streamFaults remembers what last broke a gRPC stream, or kept it from opening.
type streamFaults struct{ latest atomic.Pointer[status.Status] }

func (f *streamFaults) note(err error) error {
	if err != nil {
		f.latest.Store(status.Convert(err))
	}
	return err
}

func (f *streamFaults) intercept(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption) (grpc.ClientStream, error) {
	stream, err := open(ctx, desc, conn, method, options...)
	if err != nil {
		return nil, f.note(err)
	}
	return watchedStream{stream, f}, nil
}

type watchedStream struct {
	grpc.ClientStream
	faults *streamFaults
}

func (s watchedStream) RecvMsg(message any) error {
	return s.faults.note(s.ClientStream.RecvMsg(message))
}
