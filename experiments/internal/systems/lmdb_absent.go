//go:build !lmdb

package systems

var openLMDB func(*Site, Config) (Engine, error)
