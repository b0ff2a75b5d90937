package fusefs

import (
	"bytes"
	"runtime/debug"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
)

// The opcodes of linux/fuse.h that this package tells apart.
const (
	fuseLookup    = 1
	fuseForget    = 2
	fuseGetAttr   = 3
	fuseSetAttr   = 4
	fuseUnlink    = 10
	fuseRead      = 15
	fuseWrite     = 16
	fuseGetXattr  = 22
	fuseCreate    = 35
	fuseInterrupt = 36
)

// A handler answers a request in reply, which has room for the longest, and returns how many bytes of it to send.
// Both buffers are aligned to 8 bytes.
type handler func(request, reply []byte) int

// handler answers the requests that come once or more for each file, and leaves the others to go-fuse, which allocates
// most of a kilobyte for each. Their layout is the same in every version of the protocol that go-fuse accepts.
func (s *server) handler(others *fuse.ProtocolServer) handler {
	return func(request, reply []byte) int {
		in, _ := overlay[fuse.InHeader](request)
		out, body := overlay[fuse.OutHeader](reply)
		n, status := s.dispatch(request, body)
		switch {
		case status == notDispatched:
			hideRoot(in, request)
			n, _ = others.HandleRequest([][]byte{request}, [][]byte{reply})
			return n
		case in.Opcode == fuseForget:
			return 0
		case !status.Ok():
			n = 0
		}
		n += len(reply) - len(body)
		*out = fuse.OutHeader{Length: uint32(n), Status: -int32(status), Unique: in.Unique}
		return n
	}
}

// go-fuse keeps one name in the root for itself, and knows the root by its id.
const (
	goFuseName = ".go-fuse-epoll-hack"
	rootAlias  = probeID + 1
)

// hideRoot gets a request about that name past go-fuse.
func hideRoot(in *fuse.InHeader, request []byte) {
	if in.NodeId == fscore.RootIno && bytes.Contains(request, []byte(goFuseName)) {
		in.NodeId = rootAlias
	}
}

const notDispatched = fuse.Status(-1)

// dispatch returns the length of the reply's body.
func (s *server) dispatch(request, body []byte) (n int, status fuse.Status) {
	defer func() {
		if cause := recover(); cause != nil {
			status = s.panicked(cause)
		}
	}()
	switch header, rest := overlay[fuse.InHeader](request); header.Opcode {
	case fuseLookup:
		out, n := blank[fuse.EntryOut](body)
		return n, s.Lookup(nil, header, string(nameIn(rest)), out)
	case fuseForget:
		in, _ := overlay[fuse.ForgetIn](request)
		s.Forget(in.NodeId, in.Nlookup)
		return 0, fuse.OK
	case fuseGetAttr:
		in, _ := overlay[fuse.GetAttrIn](request)
		out, n := blank[fuse.AttrOut](body)
		return n, s.GetAttr(nil, in, out)
	case fuseSetAttr:
		in, _ := overlay[fuse.SetAttrIn](request)
		out, n := blank[fuse.AttrOut](body)
		return n, s.SetAttr(nil, in, out)
	case fuseUnlink:
		return 0, s.Unlink(nil, header, string(nameIn(rest)))
	case fuseRead:
		in, _ := overlay[fuse.ReadIn](request)
		return s.read(in, body)
	case fuseWrite:
		in, data := overlay[fuse.WriteIn](request)
		out, n := blank[fuse.WriteOut](body)
		out.Size, status = s.Write(nil, in, data)
		return n, status
	case fuseGetXattr:
		in, name := overlay[fuse.GetXAttrIn](request)
		size, status := s.GetXAttr(nil, header, borrowString(nameIn(name)), body[:in.Size])
		if in.Size > 0 || !status.Ok() && status != fuse.ERANGE {
			return int(size), status
		}
		out, n := blank[fuse.GetXAttrOut](body) // the caller asks only for the size
		out.Size = size
		return n, fuse.OK
	case fuseCreate:
		in, name := overlay[fuse.CreateIn](request)
		out, n := blank[fuse.CreateOut](body)
		return n, s.Create(nil, in, string(nameIn(name)), out)
	case fuseInterrupt:
		// The kernel then sends no more. go-fuse would answer EAGAIN, which has it send this one again at once, for as long
		// as the request runs.
		return 0, fuse.ENOSYS
	}
	return 0, notDispatched
}

func nameIn(b []byte) []byte { return b[:bytes.IndexByte(b, 0)] }

// blank returns a zero T at the start of b, and its size.
func blank[T any](b []byte) (*T, int) {
	t, rest := overlay[T](b)
	n := len(b) - len(rest)
	clear(b[:n])
	return t, n
}

func (s *server) panicked(cause any) fuse.Status {
	s.log.Error("a request panicked", "cause", cause, "stack", string(debug.Stack()))
	return fuse.EIO
}
