// Command workload is the application in the cluster's pods. Without an address it only
// waits. With one it connects, and for each number that it reads there sends so many
// bytes of a lab.Stream. On a zero it closes and exits, without waiting for an answer.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"net"
	"os"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
)

func main() {
	linger := flag.Duration("linger", 0, "how long to go on after SIGTERM")
	buffer := flag.Int("send-buffer", 0, "a fixed send buffer in bytes, which needs CAP_NET_ADMIN")
	listen := flag.String("listen", "", "an address to hold")
	flag.Parse()
	signalled, _ := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	if *listen != "" {
		listener, err := net.Listen("tcp", *listen)
		if err != nil {
			log.Fatal(err)
		}
		defer listener.Close()
	}
	if flag.NArg() > 0 {
		go func() {
			if err := upload(flag.Arg(0), *buffer); err != nil {
				log.Fatal(err)
			}
			os.Exit(0)
		}()
	}
	<-signalled.Done()
	time.Sleep(*linger)
}

func upload(address string, buffer int) error {
	dialer := net.Dialer{KeepAlive: -1}
	if buffer > 0 {
		dialer.Control = func(_, _ string, raw syscall.RawConn) error {
			return lab.Control(raw, lab.IntOption(unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, buffer/2)) // The kernel doubles it.
		}
	}
	conn, err := dialer.Dial("tcp", address)
	if err != nil {
		return err
	}
	for stream := lab.NewStream(0); ; {
		var size cc.Bytes
		if _, err := fmt.Fscanln(conn, &size); err != nil {
			return err
		}
		if size == 0 {
			return conn.Close()
		}
		if err := stream.Send(conn, size); err != nil {
			return err
		}
	}
}
