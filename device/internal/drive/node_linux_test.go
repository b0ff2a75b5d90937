package drive

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/kvrangedb/kvr/device"
)

// nodeIn makes a file in dir that stands for a node.
func nodeIn(t *testing.T, dir, name, identity string) Node {
	t.Helper()
	n := Node{Path: filepath.Join(dir, name), Identity: identity}
	if err := os.WriteFile(n.Path, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	return n
}

func wantClaim(t *testing.T, n Node, access device.Access, want error) {
	t.Helper()
	unlock, err := n.Claim(access)
	if err == nil {
		unlock()
	}
	if !errors.Is(err, want) {
		t.Errorf("claim %d of %s: got %v, want %v", access, n.Path, err, want)
	}
}

func TestKilledHolderNeedsNoCleanUp(t *testing.T) {
	const variable = "KVR_TEST_HOLD_CLAIM"
	if LockDir = os.Getenv(variable); LockDir != "" {
		_, err := nodeIn(t, LockDir, "node", "drive").Claim(device.ReadWrite)
		fmt.Println(err)
		_, _ = io.Copy(io.Discard, os.Stdin) // until killed, or the parent is gone
		return
	}
	LockDir = t.TempDir()
	node, alias := nodeIn(t, LockDir, "node", "drive"), nodeIn(t, LockDir, "alias", "drive")
	holder := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	holder.Env, holder.Stderr = append(os.Environ(), variable+"="+LockDir), os.Stderr
	_, inErr := holder.StdinPipe()
	out, outErr := holder.StdoutPipe()
	if err := errors.Join(inErr, outErr, holder.Start()); err != nil {
		t.Fatal(err)
	}
	if line, _ := bufio.NewReader(out).ReadString('\n'); line != "<nil>\n" {
		t.Errorf("the holder said %q", line)
	}
	wantClaim(t, node, device.ReadWrite, device.ErrLocked)
	wantClaim(t, alias, device.ReadOnly, device.ErrLocked)
	wantClaim(t, nodeIn(t, LockDir, "other", "other drive"), device.ReadWrite, nil)

	if err := holder.Process.Kill(); err != nil {
		t.Fatal(err)
	}
	_ = holder.Wait() // it reports the kill
	wantClaim(t, node, device.ReadWrite, nil)
	wantClaim(t, alias, device.ReadWrite, nil)
}

func TestNodeLockStandsWithoutLockDir(t *testing.T) {
	LockDir = filepath.Join(t.TempDir(), "absent")
	node := nodeIn(t, t.TempDir(), "node", "drive")
	unlock, err := node.Claim(device.ReadOnly)
	if err != nil {
		t.Fatal(err)
	}
	defer unlock()
	endListing, err := node.AwaitListing()
	if err != nil {
		t.Fatal(err)
	}
	defer endListing()
	wantClaim(t, node, device.ReadOnly, nil)
	wantClaim(t, node, device.ReadWrite, device.ErrLocked)
}
