// Package rediskv makes a device of a Redis server or a Redis Cluster, of version 7.0 or later, or of Valkey.
//
// Importing it registers these locations. The schemes with a second "s" use TLS.
//
//	redis://[USER:PASSWORD@]HOST[:PORT][/DB][?OPTIONS]              rediss://...
//	redis-cluster://[USER:PASSWORD@]HOST[:PORT][,HOST...][?OPTIONS] rediss-cluster://...
//
// The options are prefix, timeout, replicas, accept, ca, cert and key: see docs/redis.md. A user or a password that
// the location lacks comes from KVR_REDIS_USER or KVR_REDIS_PASSWORD. Neither ever appears in an error.
//
// Concurrent commands share pipelines, and go to masters only. A write returns once the master's live replicas have
// it. A command whose reply is lost is sent again, after its old connection has been cut on the server, so that the
// first copy cannot arrive late. If a server comes back without writes that it had acknowledged, and the device
// notices, every later command fails with [ErrLostWrites].
//
// The device is remote: a claim reserves nothing, and every store on it is a shared one.
package rediskv

import "errors"

var (
	// ErrSettings means that a server is set up so that it could lose data silently, or refuses a command that a
	// writer needs. The error names the setting or the command.
	ErrSettings = errors.New("unsafe server settings")
	// ErrUnavailable means that a server gave no usable answer in time. A write may have taken effect.
	ErrUnavailable = errors.New("server unavailable")
	// ErrLostWrites means that a restart or a failover may have lost writes that had returned. The device can only
	// be closed. Opening it again shows what is left.
	ErrLostWrites = errors.New("the server may have lost acknowledged writes")
)
