package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/kvrangedb/kvr/internal/fs/mounttab"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// Handler does what clients ask. A context ends when its client goes away.
type Handler interface {
	Stats() (Stats, error)
	Compact(ctx context.Context) error
	Backup(ctx context.Context, location string, progress kvrangedb.Progress) error
}

// Server is a mount's end of the socket.
type Server struct {
	handler  Handler
	listener *net.UnixListener
	path     string
	socket   os.FileInfo

	stopping context.Context
	stop     context.CancelFunc
	calls    sync.RWMutex // each running call holds it shared
}

// Listen serves the control socket of a mount, in the background.
func Listen(mount mounttab.Entry, handler Handler) (*Server, error) {
	path, err := socketPath(socketName(mount.Source, mount.Device))
	if err != nil {
		return nil, err
	}
	removeDeadSockets(filepath.Dir(path))
	_ = os.Remove(path) // the device number is this mount's now
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: path, Net: "unix"})
	if err != nil {
		return nil, err
	}
	s := &Server{handler: handler, listener: listener, path: path}
	if err = os.Chmod(path, 0o600); err == nil {
		s.socket, err = os.Lstat(path)
	}
	if err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	listener.SetUnlinkOnClose(false)
	s.stopping, s.stop = context.WithCancel(context.Background())
	go s.accept()
	return s, nil
}

// removeDeadSockets clears away what killed mounts left. A young socket may be just about to listen.
func removeDeadSockets(dir string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && entry.Type() == os.ModeSocket && time.Since(info.ModTime()) > time.Minute {
			path := filepath.Join(dir, entry.Name())
			if errors.Is(probe(path), syscall.ECONNREFUSED) {
				_ = os.Remove(path)
			}
		}
	}
}

// Stop ends the calls that are running, and refuses others. The socket stays until Close, to show the next mount that
// the store is about to be free.
func (s *Server) Stop() {
	s.stop()
	s.calls.Lock()
	defer s.calls.Unlock() // taking the lock was the wait
}

// Close stops the server and removes its socket.
func (s *Server) Close() error {
	s.Stop()
	if info, err := os.Lstat(s.path); err == nil && os.SameFile(info, s.socket) {
		_ = os.Remove(s.path)
	}
	return s.listener.Close()
}

func (s *Server) accept() {
	for {
		conn, err := s.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			time.Sleep(100 * time.Millisecond) // out of descriptors, most likely
			continue
		}
		go s.serve(conn)
	}
}

const (
	maxRequestLen   = 64 << 10
	patience        = 10 * time.Second // with a client that does not write or read
	progressSpacing = 100 * time.Millisecond
)

func (s *Server) serve(conn net.Conn) {
	defer conn.Close()
	var req request
	_ = conn.SetReadDeadline(time.Now().Add(patience))
	if json.NewDecoder(io.LimitReader(conn, maxRequestLen)).Decode(&req) != nil {
		return
	}
	_ = conn.SetReadDeadline(time.Time{})
	ctx, cancel := context.WithCancel(s.stopping)
	defer cancel()
	go func() {
		_, _ = io.Copy(io.Discard, conn)
		cancel()
	}()

	var mu sync.Mutex
	var lastSent time.Time
	send := func(r reply) {
		mu.Lock()
		defer mu.Unlock()
		if !r.Last && r.Done != r.Total && time.Since(lastSent) < progressSpacing {
			return
		}
		lastSent = time.Now()
		_ = conn.SetWriteDeadline(lastSent.Add(patience))
		if json.NewEncoder(conn).Encode(r) != nil {
			cancel()
		}
	}
	stats, err := s.call(ctx, req, func(done, total int64) { send(reply{Done: done, Total: total}) })
	last := reply{Last: true, Stats: stats}
	if err != nil {
		last.Error = err.Error()
		for name, kind := range errorKinds {
			if errors.Is(err, kind) {
				last.Kinds = append(last.Kinds, name)
			}
		}
	}
	send(last)
}

var errUnmounting = errors.New("the store is being unmounted; try again in a moment")

func (s *Server) call(ctx context.Context, req request, progress kvrangedb.Progress) (stats *Stats, err error) {
	s.calls.RLock()
	defer s.calls.RUnlock()
	switch {
	case s.stopping.Err() != nil:
		err = errUnmounting
	case req.Version != protocolVersion:
		err = fmt.Errorf("the mount speaks version %d and this command %d; use the same release for both", protocolVersion, req.Version)
	case req.Verb == verbStats:
		stats = new(Stats)
		*stats, err = s.handler.Stats()
	case req.Verb == verbCompact:
		err = s.handler.Compact(ctx)
	case req.Verb == verbBackup:
		err = s.handler.Backup(ctx, req.Location, progress)
	default:
		err = fmt.Errorf("the mount does not know the request %q", req.Verb)
	}
	if errors.Is(err, context.Canceled) && s.stopping.Err() != nil {
		err = errUnmounting
	}
	return stats, err
}
