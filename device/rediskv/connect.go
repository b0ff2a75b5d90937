package rediskv

// A cluster names its nodes by IP address unless it is told otherwise, and a hosted one has certificates for host
// names. So a node may also prove the name that the cluster announces for it, or a name in the location.

import (
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"slices"
)

// aliases is what the cluster calls a node, besides its address. Either may be empty.
type aliases struct{ ip, hostname string }

func (n *node) setAliases(a aliases) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.aliases = a
}

func (n *node) connect() (net.Conn, error) {
	cfg := n.client.cfg
	dialer := &net.Dialer{Timeout: cfg.attemptTimeout()}
	if cfg.tls == nil {
		return dialer.Dial("tcp", n.address)
	}
	var refusals []error
	for _, name := range n.certificateNames() {
		secure := cfg.tls.Clone()
		secure.ServerName = name
		socket, err := (&tls.Dialer{NetDialer: dialer, Config: secure}).Dial("tcp", n.address)
		if badCertificate(err) {
			refusals = append(refusals, err)
			continue
		}
		if err == nil {
			n.mu.Lock()
			n.provenName = name
			n.mu.Unlock()
		}
		return socket, err
	}
	return nil, errors.Join(refusals...)
}

func badCertificate(err error) bool {
	_, is := errors.AsType[*tls.CertificateVerificationError](err)
	return is
}

// certificateNames returns the names of which the node must prove one, with the one that it last proved first.
func (n *node) certificateNames() []string {
	names, seeds := []string{hostOf(n.address)}, n.client.cfg.seeds
	if slices.Contains(seeds, n.address) {
		return names // the user has said who is there
	}
	add := func(name string) {
		if _, err := netip.ParseAddr(name); err != nil && name != "" && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	add(n.aliases.hostname)
	for _, seed := range seeds {
		add(hostOf(seed))
	}
	if i := slices.Index(names, n.provenName); i > 0 {
		names[0], names[i] = names[i], names[0]
	}
	return names
}

func hostOf(address string) string {
	host, _, _ := net.SplitHostPort(address) // every address here was made by JoinHostPort
	return host
}
