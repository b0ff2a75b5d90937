package fusefs

import (
	"bytes"
	"encoding/binary"
	"errors"
	"log/slog"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/testing/kvtest"
)

// dispatchFixture has a server whose root holds "file", with four buffered bytes and one extended attribute.
type dispatchFixture struct {
	ours, goFuse   handler
	file, plain    uint64 // plain is a file with no attribute
	reply, another []byte
}

func newDispatchFixture(t *testing.T) *dispatchFixture {
	fs, err := fscore.Open(kvtest.New(), fscore.Options{SyncInterval: time.Hour})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { fs.Close() })
	file, err1 := fs.Create(fs.Root(), "file", fscore.Spec{Mode: fscore.TypeRegular})
	plain, err2 := fs.Create(fs.Root(), "plain", fscore.Spec{Mode: fscore.TypeRegular})
	if err := errors.Join(err1, err2, fs.SetXattr(file, "user.a", []byte("value"), fscore.XattrAny), fs.Write(file, []byte("data"), 0)); err != nil {
		t.Fatal(err)
	}
	s := &server{RawFileSystem: fuse.NewDefaultRawFileSystem(), fs: fs, log: slog.New(slog.DiscardHandler), inodeLimit: 100, validity: forever}
	protocol := fuse.NewProtocolServer(s, &fuse.MountOptions{PanicHandler: s.panicked})
	return &dispatchFixture{
		file: file.Ino(), plain: plain.Ino(), reply: make([]byte, 8192), another: make([]byte, 8192), ours: s.handler(protocol),
		goFuse: func(request, reply []byte) int {
			n, _ := protocol.HandleRequest([][]byte{request}, [][]byte{reply})
			return n
		},
	}
}

func encodeRequest[T any](opcode uint32, node uint64, in T, payload string) []byte {
	request, _ := binary.Append(nil, binary.NativeEndian, in)
	request = append(request, payload...)
	header, _ := overlay[fuse.InHeader](request)
	*header = fuse.InHeader{Length: uint32(len(request)), Opcode: opcode, Unique: 42, NodeId: node}
	return request
}

func TestRepliesAreThoseOfGoFuse(t *testing.T) {
	f := newDispatchFixture(t)
	const root, unknown = fscore.RootIno, 999
	for name, request := range map[string][]byte{
		"lookup":             encodeRequest(fuseLookup, root, fuse.InHeader{}, "file\x00"),
		"miss":               encodeRequest(fuseLookup, root, fuse.InHeader{}, "absent\x00"),
		"lookup in a file":   encodeRequest(fuseLookup, f.file, fuse.InHeader{}, "a\x00"),
		"forget":             encodeRequest(fuseForget, root, fuse.ForgetIn{Nlookup: 1}, ""),
		"getattr":            encodeRequest(fuseGetAttr, f.file, fuse.GetAttrIn{}, ""),
		"panic":              encodeRequest(fuseGetAttr, unknown, fuse.GetAttrIn{}, ""),
		"truncate the root":  encodeRequest(fuseSetAttr, root, fuse.SetAttrIn{SetAttrInCommon: fuse.SetAttrInCommon{Valid: fuse.FATTR_SIZE}}, ""),
		"unlink":             encodeRequest(fuseUnlink, root, fuse.InHeader{}, "absent\x00"),
		"read":               encodeRequest(fuseRead, f.file, fuse.ReadIn{Offset: 1, Size: 4096}, ""),
		"read past the end":  encodeRequest(fuseRead, f.file, fuse.ReadIn{Offset: 9, Size: 4096}, ""),
		"write":              encodeRequest(fuseWrite, f.file, fuse.WriteIn{Size: 4}, "data"),
		"attribute":          encodeRequest(fuseGetXattr, f.file, fuse.GetXAttrIn{Size: 64}, "user.a\x00"),
		"attribute's size":   encodeRequest(fuseGetXattr, f.file, fuse.GetXAttrIn{}, "user.a\x00"),
		"too little room":    encodeRequest(fuseGetXattr, f.file, fuse.GetXAttrIn{Size: 2}, "user.a\x00"),
		"no such attribute":  encodeRequest(fuseGetXattr, f.file, fuse.GetXAttrIn{}, "user.b\x00"),
		"create what exists": encodeRequest(fuseCreate, root, fuse.CreateIn{}, "file\x00"),
	} {
		for i := range f.reply {
			f.reply[i] = 0xff
		}
		if got, want := f.reply[:f.ours(request, f.reply)], f.another[:f.goFuse(request, f.another)]; !bytes.Equal(got, want) {
			t.Errorf("%s: the reply is %x, and go-fuse's is %x", name, got, want)
		}
	}
}

func TestFrequentRequestsDoNotAllocate(t *testing.T) {
	f := newDispatchFixture(t)
	for name, request := range map[string][]byte{
		"getattr":  encodeRequest(fuseGetAttr, f.file, fuse.GetAttrIn{}, ""),
		"getxattr": encodeRequest(fuseGetXattr, f.plain, fuse.GetXAttrIn{}, "security.capability\x00"),
		"read":     encodeRequest(fuseRead, f.file, fuse.ReadIn{Size: 4096}, ""),
		"forget":   encodeRequest(fuseForget, fscore.RootIno, fuse.ForgetIn{Nlookup: 1}, ""),
	} {
		if allocs := testing.AllocsPerRun(100, func() { f.ours(request, f.reply) }); allocs > 0 {
			t.Errorf("%s: %v allocations", name, allocs)
		}
	}
}
