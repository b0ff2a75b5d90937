package fusefs

import (
	"encoding/binary"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// A gate answers a request for the inode stuck only after one for the inode key.
type gate struct {
	fuse.RawFileSystem
	open chan struct{}
}

const stuck, key = 2, 3

func (g gate) StatFs(_ <-chan struct{}, in *fuse.InHeader, _ *fuse.StatfsOut) fuse.Status {
	switch in.NodeId {
	case stuck:
		<-g.open
	case key:
		g.open <- struct{}{}
	}
	return fuse.OK
}

func TestARequestThatIsHeldUpHoldsUpNoOther(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET, 0)
	if err != nil || unix.SetNonblock(fds[0], true) != nil {
		t.Fatal(err)
	}
	kernel, ended := os.NewFile(uintptr(fds[0]), "kernel"), make(chan struct{})
	go func() {
		defer close(ended)
		protocol := fuse.NewProtocolServer(gate{fuse.NewDefaultRawFileSystem(), make(chan struct{})}, &fuse.MountOptions{})
		if err := serveChannel(fds[1], noPolling, new(server).handler(protocol)); err != nil {
			t.Error(err)
		}
	}()
	exchange := func(nodes ...uint64) {
		const statfs, headerLen = 17, 40
		err := kernel.SetDeadline(time.Now().Add(30 * time.Second))
		for i := 0; i < len(nodes) && err == nil; i++ {
			header := fuse.InHeader{Length: headerLen, Opcode: statfs, NodeId: nodes[i], Caller: fuse.Caller{Pid: 7}}
			err = binary.Write(kernel, binary.NativeEndian, header)
		}
		for i := 0; i < len(nodes) && err == nil; i++ {
			_, err = kernel.Read(make([]byte, 1024))
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	for round := range 20 {
		for range round * soloStreak / 4 { // both before and after one worker is left alone
			exchange(1)
		}
		exchange(stuck, key)
	}
	kernel.Close()
	<-ended
}

// EAGAIN would have the kernel send the interrupt again at once, for as long as the request runs.
func TestAnInterruptIsDeclinedForGood(t *testing.T) {
	request, reply := make([]byte, 48), make([]byte, 64)
	in, _ := overlay[fuse.InterruptIn](request)
	*in = fuse.InterruptIn{InHeader: fuse.InHeader{Length: 48, Opcode: fuseInterrupt, Unique: 3}, Unique: 2}
	n := new(server).handler(fuse.NewProtocolServer(fuse.NewDefaultRawFileSystem(), &fuse.MountOptions{}))(request, reply)
	want := fuse.OutHeader{Length: replyHeaderSize, Status: -int32(unix.ENOSYS), Unique: 3}
	if out, _ := overlay[fuse.OutHeader](reply); n != replyHeaderSize || *out != want {
		t.Errorf("got %d bytes, %+v", n, *out)
	}
}
