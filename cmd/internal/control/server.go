package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/kvrangedb/kvr/cmd/internal/scrub"
	"github.com/kvrangedb/kvr/internal/fs/mounttab"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// Handler does what clients ask. A context ends when its client goes away.
type Handler interface {
	Stats() (Stats, error)
	Compact(ctx context.Context) error
	Backup(ctx context.Context, location string, progress kvrangedb.Progress) error
	Scrub(context.Context, scrub.Request, kvrangedb.Progress) (*scrub.Result, error)
	Remount(Remount) error
}

// Server is a mount's end of the socket.
type Server struct {
	handler Handler
	mount   mounttab.Entry
	store   Store
	log     *slog.Logger

	// Only keepListening uses these, until Stop has waited for it.
	socket    *socket // nil while none can be made
	isFailing bool
	keeper    sync.WaitGroup

	stopping context.Context
	stop     context.CancelFunc
	calls    sync.RWMutex // each running call holds it shared
}

// repairInterval is how often a server looks whether its socket is in place. Cleaners of /tmp remove old ones.
const repairInterval = time.Second

// Listen serves the control socket of a mount, in the background. If it cannot, it logs why and keeps trying.
func Listen(mount mounttab.Entry, store Store, handler Handler, log *slog.Logger) *Server {
	s := &Server{handler: handler, mount: mount, store: store, log: log}
	s.stopping, s.stop = context.WithCancel(context.Background())
	s.listenAnew()
	s.keeper.Go(s.keepListening)
	return s
}

func (s *Server) keepListening() {
	for {
		select {
		case <-s.stopping.Done():
			return
		case <-time.After(repairInterval):
		}
		if s.socket == nil || !s.socket.isInPlace() {
			s.listenAnew()
		}
	}
}

func (s *Server) listenAnew() {
	if s.socket != nil {
		s.socket.remove()
	}
	var err error
	if s.socket, err = bind(s.mount, s.store); err == nil {
		go s.accept(s.socket)
	} else if !s.isFailing {
		s.log.Warn("kvrangedb stats, check, compact and backup cannot reach this mount", "cause", err)
	}
	s.isFailing = err != nil
}

// Stop ends the calls that are running, and refuses others. The socket stays until Close, to show the next mount that
// the store is about to be free.
func (s *Server) Stop() {
	s.stop()
	s.keeper.Wait()
	s.calls.Lock()
	defer s.calls.Unlock() // taking the lock was the wait
}

// Close stops the server and removes its socket.
func (s *Server) Close() {
	s.Stop()
	if s.socket != nil {
		s.socket.remove()
	}
}

func (s *Server) accept(listener net.Listener) {
	for {
		conn, err := listener.Accept()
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
	last, err := s.call(ctx, req, func(done, total int64) { send(reply{Done: done, Total: total}) })
	last.Last = true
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

func (s *Server) call(ctx context.Context, req request, progress kvrangedb.Progress) (last reply, err error) {
	s.calls.RLock()
	defer s.calls.RUnlock()
	switch {
	case s.stopping.Err() != nil:
		err = errUnmounting
	case req.Version != protocolVersion:
		err = fmt.Errorf("the mount speaks version %d and this command %d; use the same release for both", protocolVersion, req.Version)
	case req.Verb == verbStats:
		last.Stats = new(Stats)
		*last.Stats, err = s.handler.Stats()
	case req.Verb == verbCompact:
		err = s.handler.Compact(ctx)
	case req.Verb == verbBackup:
		err = s.handler.Backup(ctx, req.Location, progress)
	case req.Verb == verbScrub:
		last.Scrubbed, err = s.handler.Scrub(ctx, req.Scrub, progress)
	case req.Verb == verbRemount:
		err = s.handler.Remount(req.Remount)
	default:
		err = fmt.Errorf("the mount does not know the request %q", req.Verb)
	}
	if errors.Is(err, context.Canceled) && s.stopping.Err() != nil {
		err = errUnmounting
	}
	return last, err
}
