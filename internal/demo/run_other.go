//go:build !linux

package demo

import (
	"context"
	"errors"
	"io"
)

// Run needs Linux.
func Run(context.Context, Config, io.Writer) error {
	return errors.New("the demo needs Linux, for its network namespaces")
}
