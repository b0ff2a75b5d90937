package redistest

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// Proxy stands between clients and a lone server without TLS, and breaks their connections on request.
type Proxy struct {
	server   atomic.Pointer[Server]
	listener net.Listener
	workers  sync.WaitGroup
	cutEvery atomic.Int64
	cuts     atomic.Int64
	trap     atomic.Pointer[Trap]

	mu     sync.Mutex
	conns  map[net.Conn]bool
	closed chan struct{}
}

// Trap catches one request. Its client hears nothing more on that connection.
type Trap struct {
	// Sprung is closed once the request is held, or has been answered and the answer thrown away.
	Sprung chan struct{}

	text    []byte
	delay   bool
	release chan struct{}
	ended   chan struct{}
}

// NewProxy runs a proxy for s until the test ends.
func NewProxy(s *Server) *Proxy {
	s.t.Helper()
	listener, err := net.Listen("tcp", address(0))
	if err != nil {
		s.t.Fatal(err)
	}
	p := &Proxy{listener: listener, conns: map[net.Conn]bool{}, closed: make(chan struct{})}
	p.MoveTo(s)
	p.workers.Go(func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			p.workers.Go(func() { p.serve(client) })
		}
	})
	s.t.Cleanup(func() {
		listener.Close()
		close(p.closed)
		p.DropAll()
		p.workers.Wait()
	})
	return p
}

// Location is Server.Location by way of the proxy.
func (p *Proxy) Location(options ...string) string {
	return p.server.Load().location("", p.listener.Addr().String(), options)
}

// MoveTo sends new connections to s, and leaves the others where they are, as a change in DNS does.
func (p *Proxy) MoveTo(s *Server) { p.server.Store(s) }

// DropAll closes every connection.
func (p *Proxy) DropAll() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for conn := range p.conns {
		conn.Close()
	}
}

// CutEvery closes a connection in about one of n transfers, in either direction, after a random part of its bytes.
// With 0 it stops.
func (p *Proxy) CutEvery(n int) { p.cutEvery.Store(int64(n)) }

// Cuts counts the connections that CutEvery has closed.
func (p *Proxy) Cuts() int { return int(p.cuts.Load()) }

// LoseReply lets the server run the next request that contains text, and throws the reply away.
// Release then closes the connection.
func (p *Proxy) LoseReply(text string) *Trap { return p.set(text, false) }

// Delay holds back the next request that contains text, and keeps its connection to the server open even if the
// client gives up. Release delivers it.
func (p *Proxy) Delay(text string) *Trap { return p.set(text, true) }

func (p *Proxy) set(text string, delay bool) *Trap {
	trap := &Trap{
		text: []byte(text), delay: delay,
		Sprung: make(chan struct{}), release: make(chan struct{}), ended: make(chan struct{}),
	}
	p.trap.Store(trap)
	return trap
}

// Release waits for the trap to spring, ends it, and returns when the server has run the request or refused it.
func (t *Trap) Release() {
	close(t.release)
	select {
	case <-t.ended:
	case <-time.After(Patience):
	}
}

// track arranges for DropAll to close conn, until the function that it returns does so.
func (p *Proxy) track(conn net.Conn) func() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.conns[conn] = true
	select {
	case <-p.closed:
		conn.Close()
	default:
	}
	return func() {
		conn.Close()
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.conns, conn)
	}
}

func (p *Proxy) serve(client net.Conn) {
	defer p.track(client)()
	server, err := net.Dial("tcp", p.server.Load().Addr())
	if err != nil {
		return
	}
	defer p.track(server)()
	var muted atomic.Bool
	answered := make(chan struct{})
	p.workers.Go(func() {
		defer close(answered)
		if p.pump(client, server, func([]byte) bool { return muted.Load() }); !muted.Load() {
			client.Close()
		}
	})
	var trap *Trap
	request := p.pump(server, client, func(data []byte) bool {
		trap = p.trap.Load()
		return trap != nil && bytes.Contains(data, trap.text) && p.trap.CompareAndSwap(trap, nil)
	})
	if request == nil {
		return
	}
	muted.Store(true)
	defer close(trap.ended)
	deliver := func() {
		_, _ = server.Write(request) // the server may have cut the connection, which is what a test hopes for
		<-answered
	}
	if !trap.delay {
		deliver()
	}
	close(trap.Sprung)
	select {
	case <-trap.release:
		if trap.delay {
			deliver()
		}
	case <-p.closed:
	}
}

// pump copies until a connection fails or is cut, or until catch wants some bytes, which it returns.
func (p *Proxy) pump(to io.Writer, from io.Reader, catch func([]byte) bool) []byte {
	buf := make([]byte, 64<<10)
	for {
		n, err := from.Read(buf)
		if err != nil {
			return nil
		}
		if catch(buf[:n]) {
			return buf[:n]
		}
		every := p.cutEvery.Load()
		cut := every > 0 && rand.Int64N(every) == 0
		if cut {
			n = rand.IntN(n + 1)
			p.cuts.Add(1)
		}
		if _, err := to.Write(buf[:n]); err != nil || cut {
			return nil
		}
	}
}
