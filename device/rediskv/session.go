package rediskv

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strconv"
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
	broken bool

	// From the last inspection.
	inspected  time.Time
	generation uint64
	id         int64
	runID      string
	master     bool
	durability durability
	refusal    error // why the settings allow no writes
	// replicas is how many had to confirm the last write.
	replicas int
}

func dial(n *node) (*session, error) {
	cfg := n.client.cfg
	dialer := &net.Dialer{Timeout: cfg.attemptTimeout()}
	connect := dialer.Dial
	if cfg.tls != nil {
		connect = (&tls.Dialer{NetDialer: dialer, Config: cfg.tls}).Dial
	}
	socket, err := connect("tcp", n.address)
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
	for i := 0; i < len(cmds) && (err == nil || errorCode(err) != ""); i++ {
		err = cmds[i].Err()
	}
	if err != nil && errorCode(err) == "" {
		s.broken = true
		return unavailable("%w", err)
	}
	return nil
}

// ask is send for commands that must all succeed.
func (s *session) ask(cmds ...redis.Cmder) error {
	if err := s.send(cmds...); err != nil {
		return err
	}
	return firstError(cmds)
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
	reply := request("info", "server", "replication", "cluster", "persistence")
	if err := s.ask(reply); err != nil {
		if errorCode(err) == "ERR" {
			return fmt.Errorf("%w: Redis 7.0 or later is needed: %w", device.ErrIncompatible, err)
		}
		return err
	}
	facts := info(reply.Val())
	switch clustered := facts.text("cluster_enabled") == "1"; {
	case clustered && !s.cfg.cluster:
		return fmt.Errorf("%w: it is part of a cluster: use the scheme redis-cluster or rediss-cluster", device.ErrLocation)
	case !clustered && s.cfg.cluster:
		return fmt.Errorf("%w: it is not part of a cluster: use the scheme redis or rediss", device.ErrLocation)
	}
	// Until it has loaded, a server reports no append-only file, and has not found its place in the replication stream.
	if facts.text("loading") == "1" {
		return unavailable("it is loading its data")
	}
	s.runID, s.master = facts.text("run_id"), facts.text("role") == "master"
	if s.master {
		s.node.client.history.noteFork(s.node, facts)
	}
	if err := s.node.recognize(s, facts); err != nil || s.cfg.readOnly {
		return err
	}
	return s.checkSettings(facts)
}

// info is a reply to INFO: lines of NAME:VALUE, after a heading.
type info string

func (i info) text(name string) string {
	_, rest, _ := strings.Cut(string(i), "\n"+name+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

// number is 0 for a field that is absent.
func (i info) number(name string) int64 {
	n, _ := strconv.ParseInt(i.text(name), 10, 64)
	return n
}
