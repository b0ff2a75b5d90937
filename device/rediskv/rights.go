package rediskv

// Some commands are first needed after a failure, or once the server has a replica. So a writer tries them at open,
// with arguments that make them do nothing.

import (
	"context"
	"fmt"
	"math"
	"strings"

	"github.com/redis/go-redis/v9"
)

// probe tries the command that an ACL rule allows.
type probe struct {
	rule string
	args []any
}

func (s *session) probes() []probe {
	noRecord := s.cfg.prefix + "!"
	probes := []probe{
		{"+client|kill", []any{"client", "kill", "id", int64(math.MaxInt64)}},
		{"+wait", []any{"wait", 0, 1}},
		{"+scan", []any{"scan", 0, "match", noRecord, "count", 1}},
		{"+exists", []any{verbExists, noRecord}},
		{"+del", []any{verbDel, noRecord}},
	}
	if s.cfg.cluster {
		probes = append(probes, probe{"+asking", []any{"asking"}}, probe{"+cluster|nodes", []any{"cluster", "nodes"}})
	} else {
		probes = append(probes, probe{"+role", []any{"role"}})
	}
	if s.durability == onWaitAOF {
		probes = append(probes, probe{"+waitaof", []any{"waitaof", 0, 0, 1}}, probe{"+eval", []any{"eval", "return 1", 0}})
	}
	return probes
}

func (s *session) checkRights() error {
	probes := s.probes()
	cmds := make([]redis.Cmder, len(probes))
	for i, p := range probes {
		cmds[i] = redis.NewCmd(context.Background(), p.args...)
	}
	if err := s.send(cmds...); err != nil {
		return err
	}
	var missing []string
	for i, cmd := range cmds {
		if forbidden(cmd.Err()) {
			missing = append(missing, probes[i].rule)
		}
	}
	if len(missing) > 0 {
		return fmt.Errorf("%w: it refuses commands that a writer needs: allow %s", ErrSettings, strings.Join(missing, " "))
	}
	return nil
}

// forbidden reports whether err says that the user may not run a command, or that the server has had it removed.
func forbidden(err error) bool {
	switch errorCode(err) {
	case "NOPERM":
		return strings.Contains(err.Error(), "to run the") // the others are about keys
	case "ERR":
		return strings.Contains(err.Error(), "unknown command") || strings.Contains(err.Error(), "unknown subcommand")
	}
	return false
}
