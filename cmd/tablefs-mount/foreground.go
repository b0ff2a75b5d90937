//go:build linux

package main

import (
	"io"
	"net"
	"os"
)

// foreground is the caller of a server that stays with it: a shell, or a service manager.
type foreground struct{}

func (foreground) defaultLog() io.Writer { return os.Stderr }

func (foreground) ready() error {
	tellSystemd("READY=1")
	return nil
}

func (foreground) stopping() { tellSystemd("STOPPING=1") }

// tellSystemd follows sd_notify(3), if a service of Type=notify is running this.
func tellSystemd(state string) {
	if path := os.Getenv("NOTIFY_SOCKET"); path != "" {
		if conn, err := net.Dial("unixgram", path); err == nil {
			_, _ = io.WriteString(conn, state)
			conn.Close()
		}
	}
}
