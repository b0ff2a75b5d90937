package rediskv

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/kvrangedb/kvr/device"
)

const (
	bufferSize = 64 << 10
	// inspectionPeriod is how long a setting that is changed on a running server can go unnoticed.
	inspectionPeriod = time.Second
)

// session is one TCP connection, and so one run of one server. go-redis neither redials nor retries under it: safe
// retries and WAIT both depend on knowing which connection carried a write.
type session struct {
	node   *node
	cfg    *config
	socket net.Conn
	owner  *redis.Client
	conn   *redis.Conn
	// broken is set once an exchange has failed, so that its commands may still be on their way.
	broken bool
	// astray is set once an answer suggests that the address has come to lead elsewhere. Nothing is on its way.
	astray bool

	// From the last inspection.
	inspected  time.Time
	generation uint64
	id         int64
	runID      string
	hasWaitAOF bool
	durability durability
	refusal    error // why the settings allow no writes
	// replicas is how many had to confirm the last write.
	replicas int
}

func dial(n *node) (*session, error) {
	cfg := n.client.cfg
	socket, err := n.connect()
	if err != nil {
		return nil, unavailable("%w", err)
	}
	unused := make(chan net.Conn, 1)
	unused <- socket
	close(unused)
	owner := redis.NewClient(&redis.Options{
		Addr: n.address, Username: cfg.user, Password: cfg.password, DB: cfg.database,
		Dialer: func(context.Context, string, string) (net.Conn, error) {
			if socket, ok := <-unused; ok {
				return socket, nil
			}
			return nil, net.ErrClosed
		},
		Protocol: 2, DisableIdentity: true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
		MaxRetries:               -1, DialerRetries: 1, PoolSize: 1, PipelinePoolSize: -1, ConnMaxIdleTime: -1,
		ReadTimeout: cfg.attemptTimeout(), WriteTimeout: cfg.attemptTimeout(),
		ReadBufferSize: bufferSize, WriteBufferSize: bufferSize,
	})
	s := &session{node: n, cfg: cfg, socket: socket, owner: owner, conn: owner.Conn()}
	// The first command also logs in.
	if s.id, err = s.conn.ClientID(context.Background()).Result(); err != nil {
		s.close()
		return nil, cfg.loginError(err)
	}
	return s, nil
}

// loginError rewords err, since a server may quote the command that it refuses, password and all.
func (c *config) loginError(err error) error {
	text, _, _ := strings.Cut(err.Error(), ", with args")
	if c.password != "" {
		text = strings.ReplaceAll(text, c.password, "***")
	}
	switch code := errorCode(err); {
	case code == "BUSY":
		return unavailable("%w", err) // this reply quotes nothing
	case code == "" || transient(err) || strings.Contains(text, "max number of clients"):
		return unavailable("connect: %s", text)
	case code == "NOAUTH":
		return fmt.Errorf("it needs a password: put one in the location, or set %s", passwordVariable)
	}
	return fmt.Errorf("log in: %s", text)
}

func (s *session) close() {
	// The connection is being dropped, and what it carried has been accounted for.
	_, _, _ = s.conn.Close(), s.owner.Close(), s.socket.Close()
}

// request makes a command whose reply is a string or a number.
func request(args ...any) *redis.StringCmd { return redis.NewStringCmd(context.Background(), args...) }

// send makes one round trip. Its error is the connection's: those of the server are left in the commands.
func (s *session) send(cmds ...redis.Cmder) error {
	ctx := context.Background()
	pipeline := s.conn.Pipeline()
	for _, cmd := range cmds {
		_ = pipeline.Process(ctx, cmd) // it only queues
	}
	_, err := pipeline.Exec(ctx)
	if err := s.note(err); err != nil {
		return err
	}
	for _, cmd := range cmds {
		if err := s.note(cmd.Err()); err != nil {
			return err
		}
	}
	return nil
}

// note takes in what an error from go-redis says of the connection, and returns nil if that still works.
func (s *session) note(err error) error {
	// After some replies go-redis gives a connection up, and fails every command with an error that wraps the reply.
	_, isReply := err.(redis.Error) //nolint:errorlint // a wrapped reply is not this command's
	if err != nil && !isReply {
		s.broken = true
		return unavailable("%s", err.Error())
	}
	s.astray = s.astray || s.worthRedialing(err)
	return nil
}

// worthRedialing reports whether a new connection may end err. A service moves an address from a master that it has
// demoted or cut off, and open connections stay behind.
func (s *session) worthRedialing(err error) bool {
	switch errorCode(err) {
	case "MOVED":
		return strings.HasSuffix(err.Error(), " "+s.node.address)
	case "ASK", "TRYAGAIN":
		return false
	}
	return transient(err)
}

// ask is send for commands that must all succeed.
func (s *session) ask(cmds ...redis.Cmder) error {
	if err := s.send(cmds...); err != nil {
		return err
	}
	return firstError(cmds)
}

// askInfo returns sections of INFO.
func (s *session) askInfo(sections ...any) (info, error) {
	reply := request(append([]any{"info"}, sections...)...)
	err := s.ask(reply)
	return info(reply.Val()), err
}

// askMaster is askInfo for facts that count only if they are a master's. They include the section on replication.
func (s *session) askMaster(sections ...any) (info, error) {
	facts, err := s.askInfo(append(sections, "replication")...)
	if err == nil && !facts.master() {
		return "", errNotMaster
	}
	return facts, err
}

func firstError(cmds []redis.Cmder) error {
	for _, cmd := range cmds {
		if err := cmd.Err(); err != nil {
			return fmt.Errorf("%s: %w", strings.ToUpper(cmd.Name()), err)
		}
	}
	return nil
}

// prepare comes before each use.
func (s *session) prepare() error {
	if s.runID != "" && !s.node.isRun(s.runID) {
		return errRestarted // a later connection has reached another server
	}
	generation := s.node.client.routes.generation.Load()
	if generation != s.generation || time.Since(s.inspected) > inspectionPeriod {
		if err := s.inspect(); err != nil {
			return err
		}
		s.generation, s.inspected = generation, time.Now()
	}
	return errors.Join(s.node.client.history.lost(), s.node.cutOrphans(s))
}

// inspect learns who the server is, and whether it can be trusted.
func (s *session) inspect() error {
	facts, err := s.askInfo("server", "replication", "cluster", "persistence", "memory", "commandstats")
	if errorCode(err) == "ERR" {
		return fmt.Errorf("%w: Redis 7.0 or later is needed: %w", device.ErrIncompatible, err)
	}
	if err != nil {
		return err
	}
	switch clustered := facts.text("cluster_enabled") == "1"; {
	case clustered && !s.cfg.cluster:
		return fmt.Errorf("%w: it is part of a cluster: use the scheme redis-cluster or rediss-cluster", device.ErrLocation)
	case !clustered && s.cfg.cluster:
		return fmt.Errorf("%w: it is not part of a cluster: use the scheme redis or rediss", device.ErrLocation)
	}
	// Until it has loaded, a server reports no append-only file, and has not found its place in the replication stream.
	if facts.text("loading") == "1" {
		return errLoading
	}
	if !facts.master() && !s.cfg.cluster {
		return errNotMaster // it is judged once it has been promoted
	}
	s.runID, s.hasWaitAOF = facts.text("run_id"), facts.hasWaitAOF()
	if facts.master() {
		s.node.client.history.noteFork(s.node, facts)
	}
	if err := s.node.recognize(s, facts); err != nil || s.cfg.readOnly {
		return err
	}
	s.node.file.observe(facts)
	return s.checkSettings(facts)
}
