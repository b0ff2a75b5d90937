// Package redistest runs real Redis servers for tests: alone, as a cluster, and behind a proxy that misbehaves.
//
// Every server listens on a loopback port of its own, keeps its files in the test's temporary directory, and is killed
// when the test ends. Without redis-server on the PATH a test skips, unless CI is "true", and then it fails.
// KVR_TEST_REDIS_SERVER names another program to run, such as valkey-server.
package redistest

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	host = "127.0.0.1"
	// programVariable holds the name or the path of the server's program.
	programVariable = "KVR_TEST_REDIS_SERVER"
	// Patience bounds each wait. It is long because test machines are busy.
	Patience = 2 * time.Minute
)

// Config describes a server. The zero value has settings that package rediskv accepts.
type Config struct {
	// Settings are further lines of redis.conf, which override the defaults.
	Settings []string
	// Password is the default user's.
	Password string
	// TLS, if set, is the only way in, and demands a client certificate.
	TLS *Certificates
}

// Server is one redis-server. Its methods fail the test on an error, so they are for the test's goroutine.
type Server struct {
	// Port stays the same over restarts, and so does Dir, which holds the server's files.
	Port int
	Dir  string

	t       testing.TB
	program string
	config  Config
	busPort int // 0 outside a cluster
	process *os.Process
	exited  chan struct{}
}

// Start runs a server.
func Start(t testing.TB, config Config) *Server {
	t.Helper()
	return start(t, config, false)
}

// findProgram returns the path of the server's program.
func findProgram(t testing.TB) string {
	t.Helper()
	chosen := os.Getenv(programVariable)
	path, err := exec.LookPath(cmp.Or(chosen, "redis-server"))
	switch {
	case err == nil:
	case chosen != "":
		t.Fatalf("%s: %v", programVariable, err)
	case os.Getenv("CI") == "true":
		t.Fatalf("CI must have redis-server: %v", err)
	default:
		t.Skip("needs redis-server, which is not on the PATH")
	}
	return path
}

func start(t testing.TB, config Config, clustered bool) *Server {
	t.Helper()
	s := &Server{t: t, program: findProgram(t), config: config, Dir: t.TempDir()}
	t.Cleanup(s.Kill)
	var err error
	for range 5 { // another process may take a port first
		if s.Port = freePort(); clustered {
			s.busPort = freePort()
		}
		if err = s.launch(); err == nil {
			return s
		}
	}
	t.Fatal(err)
	return nil
}

var handedOut sync.Map

// freePort stays below the ports that Linux gives to connections, one of which could take a stopped server's.
func freePort() int {
	for {
		port := 20000 + rand.IntN(12000)
		if _, used := handedOut.LoadOrStore(port, true); used || port == 26379 { // Sentinel's default
			continue
		}
		if listener, err := net.Listen("tcp", address(port)); err == nil {
			listener.Close()
			return port
		}
	}
}

func address(port int) string { return net.JoinHostPort(host, strconv.Itoa(port)) }

func (s *Server) settings() string {
	lines := []string{
		"bind " + host, fmt.Sprint("port ", s.Port), fmt.Sprintf("dir %q", s.Dir), `save ""`,
		"appendonly yes", "appendfsync always", "maxmemory-policy noeviction",
		"repl-diskless-sync-delay 0", "repl-ping-replica-period 1",
		"repl-backlog-size 1mb", // it counts against maxmemory, and Valkey's default is ten times Redis's
	}
	if s.busPort != 0 {
		// A master that a busy machine has stalled must not be replaced behind a test's back.
		lines = append(lines, "cluster-enabled yes", fmt.Sprint("cluster-port ", s.busPort), "cluster-node-timeout 5000",
			"cluster-replica-no-failover yes")
	}
	if password := s.config.Password; password != "" {
		lines = append(lines, fmt.Sprintf("requirepass %q", password), fmt.Sprintf("masterauth %q", password))
	}
	if c := s.config.TLS; c != nil {
		lines = append(lines, "port 0", fmt.Sprint("tls-port ", s.Port), "tls-cluster yes", "tls-replication yes",
			fmt.Sprintf("tls-cert-file %q\ntls-key-file %q\ntls-ca-cert-file %[1]q", c.CertFile, c.KeyFile))
	}
	return strings.Join(append(lines, s.config.Settings...), "\n") + "\n"
}

// launch goes by the server's own log, so that nothing connects to a port that another program has taken.
func (s *Server) launch() error {
	confPath, logPath := filepath.Join(s.Dir, "redis.conf"), filepath.Join(s.Dir, "log")
	if err := os.WriteFile(confPath, []byte(s.settings()), 0o600); err != nil {
		return err
	}
	log, err := os.Create(logPath)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command(s.program, confPath)
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = log, log, cmp.Or(DieWithParent(), new(syscall.SysProcAttr))
	cmd.SysProcAttr.Setpgid = true
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	s.process, s.exited = cmd.Process, exited
	go func() {
		_ = cmd.Wait() // it is killed
		close(exited)
	}()
	for deadline := time.Now().Add(Patience); ; {
		select {
		case <-exited:
			deadline = time.Time{}
		case <-time.After(5 * time.Millisecond):
		}
		text, _ := os.ReadFile(logPath)
		if time.Now().After(deadline) {
			s.Kill()
			return fmt.Errorf("%s did not start:\n%s", s.program, text)
		}
		if bytes.Contains(text, []byte("Ready to accept connections")) {
			return nil
		}
	}
}

// Addr returns HOST:PORT.
func (s *Server) Addr() string { return address(s.Port) }

// Location returns the server's location, with no password, and with the given NAME=VALUE options.
func (s *Server) Location(options ...string) string { return s.location("", s.Addr(), options) }

func (s *Server) location(suffix, hosts string, options []string) string {
	scheme := "redis"
	if c := s.config.TLS; c != nil {
		scheme, options = "rediss", append(c.options(), options...)
	}
	return strings.TrimSuffix(scheme+suffix+"://"+hosts+"?"+strings.Join(options, "&"), "?")
}

// Kill ends the server with SIGKILL, if it is running.
func (s *Server) Kill() {
	if s.process != nil {
		select {
		case <-s.exited:
		default:
			// Its group has the children that it forks, which would go on writing in Dir.
			_ = syscall.Kill(-s.process.Pid, syscall.SIGKILL) // it may have ended just now
		}
		<-s.exited
		s.process = nil
	}
}

// Restart kills the server if it is running, and starts it again on its files.
func (s *Server) Restart() {
	s.t.Helper()
	s.Kill()
	if err := s.launch(); err != nil {
		s.t.Fatal(err)
	}
}

// Pause stops the server with SIGSTOP, so that its connections stay open and silent.
func (s *Server) Pause() { s.signal(syscall.SIGSTOP) }

// Resume ends a Pause.
func (s *Server) Resume() { s.signal(syscall.SIGCONT) }

func (s *Server) signal(signal syscall.Signal) {
	if err := s.process.Signal(signal); err != nil {
		s.t.Fatal(err)
	}
}

// Client returns a new client of this server alone, which the caller closes.
func (s *Server) Client() *redis.Client {
	var secure *tls.Config
	if s.config.TLS != nil {
		secure = s.config.TLS.client
	}
	return redis.NewClient(&redis.Options{
		Addr: s.Addr(), Password: s.config.Password, TLSConfig: secure,
		Protocol: 2, DisableIdentity: true, MaxRetries: -1, ReadTimeout: Patience,
	})
}

func (s *Server) do(args ...any) *redis.Cmd {
	s.t.Helper()
	client := s.Client()
	defer client.Close()
	cmd := client.Do(context.Background(), args...)
	if err := cmd.Err(); err != nil {
		s.t.Fatalf("%v on %s: %v", args, s.Addr(), err)
	}
	return cmd
}

// Do runs a command, and returns its reply as text.
func (s *Server) Do(args ...any) string {
	s.t.Helper()
	return fmt.Sprint(s.do(args...).Val())
}

// Info returns a field of INFO, or "" if there is none.
func (s *Server) Info(field string) string {
	s.t.Helper()
	_, rest, _ := strings.Cut(s.Do("info", "everything"), "\n"+field+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

// Number is Info for a whole number.
func (s *Server) Number(field string) int64 {
	s.t.Helper()
	n, err := strconv.ParseInt(s.Info(field), 10, 64)
	if err != nil {
		s.t.Fatalf("INFO's %s: %v", field, err)
	}
	return n
}

// Follow makes a lone server a replica of master, and waits until it is in step.
func (s *Server) Follow(master *Server) {
	s.t.Helper()
	s.Do("replicaof", host, master.Port)
	s.AwaitSync(master)
}

// AwaitSync waits until s is a replica that has caught up with master.
func (s *Server) AwaitSync(master *Server) {
	s.t.Helper()
	Eventually(s.t, "a replica to catch up", func() bool {
		silent := strings.Contains(master.Do("info", "replication"), fmt.Sprintf("port=%d,state=online,offset=0,", s.Port))
		return s.Info("master_link_status") == "up" && s.Number("master_port") == int64(master.Port) &&
			s.Number("slave_repl_offset") > 0 && !silent
	})
}

// Eventually waits until done returns true, and fails the test after Patience.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !done(); time.Sleep(25 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}
