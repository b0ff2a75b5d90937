package rediskv

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/kvrangedb/kvr/device"
)

const (
	verbGet    = "get"
	verbExists = "exists"
	verbSet    = "set"
	verbDel    = "del"

	maxPause = 200 * time.Millisecond
)

// command is one command on a key, over all of its attempts. A lane owns it from submit until done.
type command struct {
	verb, name   string
	value        []byte
	onlyIfAbsent bool

	target *node // where a redirection sent the next attempt
	asking bool
	unsure bool // an attempt may have taken effect, though it was not acknowledged
	done   *sync.WaitGroup

	reply []byte
	err   error // redis.Nil for a null reply
}

func (cmd *command) writes() bool { return cmd.verb == verbSet || cmd.verb == verbDel }

func (cmd *command) request() *redis.StringCmd {
	switch ctx := context.Background(); {
	case cmd.onlyIfAbsent:
		return redis.NewStringCmd(ctx, cmd.verb, cmd.name, cmd.value, "nx", "get")
	case cmd.verb == verbSet:
		return redis.NewStringCmd(ctx, cmd.verb, cmd.name, cmd.value)
	default:
		return redis.NewStringCmd(ctx, cmd.verb, cmd.name)
	}
}

// executed reports whether the server ran the command that ended with err.
func executed(err error) bool { return err == nil || errors.Is(err, redis.Nil) }

// errorCode returns the first word of the server's error, or "" if err is not the server's.
func errorCode(err error) string {
	reply, ok := errors.AsType[redis.Error](err)
	if !ok {
		return ""
	}
	code, _, _ := strings.Cut(reply.Error(), " ")
	return code
}

// transient reports whether another attempt may end differently.
func transient(err error) bool {
	switch errorCode(err) {
	case "MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN", "LOADING", "MASTERDOWN", "READONLY", "BUSY", "NOREPLICAS", "UNBLOCKED":
		return true
	case "ERR":
		// From WAIT or WAITAOF, on a master that has just been demoted.
		return strings.Contains(err.Error(), "cannot be used with replica instances")
	}
	return errors.Is(err, ErrUnavailable)
}

func unavailable(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrUnavailable, fmt.Errorf(format, args...))
}

// giveUp is the error for a transient one that has outlasted the time-out.
func (c *config) giveUp(err error) error {
	if !errors.Is(err, ErrUnavailable) {
		err = unavailable("%w", err)
	}
	return fmt.Errorf("gave up after %v: %w", c.timeout, err)
}

// pause doubles with each try.
func pause(tries int) time.Duration { return min(time.Millisecond<<min(tries, 10), maxPause) }

// retry repeats attempt until it ends with anything but a transient error, or the time-out has passed.
func (c *client) retry(attempt func() error) error {
	deadline := time.Now().Add(c.cfg.timeout)
	for tries := 0; ; tries++ {
		if err := c.history.lost(); err != nil {
			return err
		}
		err := attempt()
		if !transient(err) {
			return err
		}
		if time.Now().After(deadline) {
			return c.cfg.giveUp(err)
		}
		// A redirection or a stale connection takes a try or two, and needs no pause.
		if tries >= 2 {
			time.Sleep(pause(tries))
		}
		if errorCode(err) != "ASK" {
			c.refreshSoon()
		}
	}
}

// run sends commands that are all reads or all writes, until each has its outcome.
func (c *client) run(cmds ...*command) {
	pending := cmds
	err := c.gate.Enter()
	if err == nil {
		pending = slices.Clone(cmds)
		err = c.leave(c.retry(func() error {
			c.attempt(pending)
			if pending = slices.DeleteFunc(pending, (*command).conclude); len(pending) > 0 {
				return pending[0].err
			}
			return nil
		}))
	}
	for _, cmd := range pending {
		cmd.err = err
	}
}

func (c *client) attempt(cmds []*command) {
	var done sync.WaitGroup
	byLane := map[*lane][]*command{}
	for _, cmd := range cmds {
		n := cmd.target
		if n == nil {
			n = c.routes.current.Load().owner(cmd.name)
		}
		if n == nil {
			cmd.err = unavailable("no master serves slot %d", slotOf(cmd.name))
			continue
		}
		l := &n.reads
		if cmd.writes() {
			l = &n.writes
		}
		done.Add(1)
		cmd.done, byLane[l] = &done, append(byLane[l], cmd)
	}
	for l, share := range byLane {
		l.submit(share)
	}
	done.Wait()
}

// conclude reports whether the command is over, and if so puts its error in the device's terms.
func (cmd *command) conclude() bool {
	switch code := errorCode(cmd.err); {
	case transient(cmd.err):
		return false
	case code == "OOM" && cmd.unsure:
		// ErrNoSpace would promise that nothing changed.
		cmd.err = unavailable("a reply was lost, and the write cannot be repeated: %w", cmd.err)
	case code == "OOM":
		cmd.err = fmt.Errorf("%w: %w", device.ErrNoSpace, cmd.err)
	case code == "NOPERM" && cmd.writes() && !cmd.unsure:
		cmd.err = fmt.Errorf("%w: %w", device.ErrReadOnly, cmd.err)
	case code == "WRONGTYPE":
		cmd.err = fmt.Errorf("%w: %s is not a string: %w", device.ErrCorrupt, cmd.name, cmd.err)
	}
	return true
}

// finish records the outcome of an attempt on n, and hands the command back.
func (cmd *command) finish(n *node, err error) {
	cmd.target, cmd.asking, cmd.err = nil, false, err
	if !executed(err) {
		cmd.err = n.blame(err)
		// A redirection is "MOVED SLOT HOST:PORT", or the same with ASK.
		if code := errorCode(err); n.client.cfg.cluster && (code == "MOVED" || code == "ASK") {
			text := err.Error()
			address := text[strings.LastIndexByte(text, ' ')+1:]
			if colon := strings.LastIndexByte(address, ':'); colon >= 0 {
				cmd.target, cmd.asking = n.peer(address[:colon], address[colon+1:]), code == "ASK"
				if cmd.asking {
					cmd.target.retired.Store(false)
				}
			}
		}
	}
	cmd.done.Done()
}

// peer returns the node that n has named. With no host, it is on n's.
func (n *node) peer(host, port string) *node {
	if host == "" {
		host = hostOf(n.address)
	}
	return n.client.node(net.JoinHostPort(strings.Trim(host, "[]"), port))
}
