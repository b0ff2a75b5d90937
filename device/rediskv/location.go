package rediskv

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/url"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/kvrangedb/kvr/device"
)

const (
	userVariable     = "KVR_REDIS_USER"
	passwordVariable = "KVR_REDIS_PASSWORD"

	defaultPort    = "6379"
	defaultPrefix  = "kvr"
	defaultTimeout = 30 * time.Second
	minTimeout     = 100 * time.Millisecond
)

var (
	// A prefix has nothing that SCAN's patterns or a cluster's hash tags give a meaning to.
	prefixPattern = regexp.MustCompile(`^[A-Za-z0-9_.:-]{1,64}$`)
	hostPattern   = regexp.MustCompile(`^([A-Za-z0-9_.-]+|\[[0-9A-Fa-f:.]+\])(?::([0-9]{1,5}))?$`)
)

func init() {
	for _, scheme := range []string{"redis", "rediss", "redis-cluster", "rediss-cluster"} {
		device.Register(scheme, func(address string, mode device.Mode) (device.Device, error) {
			cfg, err := parseLocation(scheme, address)
			if err != nil {
				return nil, fmt.Errorf("%w: %s: %w", device.ErrLocation, scheme, err)
			}
			cfg.readOnly = mode == device.OpenReadOnly
			return open(cfg)
		})
	}
}

type config struct {
	seeds             []string
	cluster, readOnly bool
	tls               *tls.Config // nil for plain TCP
	user, password    string
	database          int
	prefix            string // with its colon
	timeout           time.Duration
	replicas          int
	accepted          map[risk]bool
}

// attemptTimeout bounds one try, and leaves time for others.
func (c *config) attemptTimeout() time.Duration { return c.timeout / 4 }

// parseLocation never quotes the address: in a malformed one, any part may be a piece of the password.
func parseLocation(scheme, address string) (*config, error) {
	cfg := &config{
		cluster: strings.HasSuffix(scheme, "-cluster"),
		prefix:  defaultPrefix + ":", timeout: defaultTimeout, accepted: map[risk]bool{},
	}
	if strings.HasPrefix(scheme, "rediss") {
		cfg.tls = &tls.Config{MinVersion: tls.VersionTLS12}
	}
	rest, ok := strings.CutPrefix(address, "//")
	if !ok {
		return nil, errors.New("the scheme must be followed by //HOST:PORT")
	}
	var credentials string
	if at := strings.LastIndexByte(rest, '@'); at >= 0 {
		credentials, rest = rest[:at], rest[at+1:]
	}
	rest, query, _ := strings.Cut(rest, "?")
	hosts, database, _ := strings.Cut(rest, "/")
	if err := cfg.setCredentials(credentials); err != nil {
		return nil, err
	}
	if err := cfg.setHosts(hosts); err != nil {
		return nil, err
	}
	number, err := strconv.ParseUint(cmp.Or(database, "0"), 10, 31)
	if err != nil || cfg.cluster && number != 0 {
		return nil, errors.New("the path must be a database's number, and a cluster has only 0; name a store with ?prefix=NAME")
	}
	cfg.database = int(number)
	return cfg, cfg.setOptions(query)
}

func (c *config) setCredentials(credentials string) error {
	escapedUser, escapedPassword, _ := strings.Cut(credentials, ":")
	user, userErr := url.PathUnescape(escapedUser)
	password, passwordErr := url.PathUnescape(escapedPassword)
	if userErr != nil || passwordErr != nil || strings.ContainsAny(credentials, "/?#") {
		return errors.New(`percent-encode "%", "/", "?" and "#" in a user or a password, and "@" in an option`)
	}
	c.user, c.password = cmp.Or(user, os.Getenv(userVariable)), cmp.Or(password, os.Getenv(passwordVariable))
	if c.user != "" && c.password == "" {
		return errors.New("there is a user and no password: write USER:PASSWORD@ or :PASSWORD@, or set " + passwordVariable)
	}
	return nil
}

func (c *config) setHosts(hosts string) error {
	for host := range strings.SplitSeq(hosts, ",") {
		parts := hostPattern.FindStringSubmatch(host)
		if parts == nil {
			return errors.New("a server must be given as HOST, HOST:PORT or [IPV6]:PORT")
		}
		port := cmp.Or(parts[2], defaultPort)
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
			return errors.New("a port must be from 1 to 65535")
		}
		c.seeds = append(c.seeds, net.JoinHostPort(strings.Trim(parts[1], "[]"), port))
	}
	if len(c.seeds) > 1 && !c.cluster {
		return errors.New("only a cluster has several servers")
	}
	return nil
}

func (c *config) setOptions(query string) error {
	options, err := url.ParseQuery(query)
	if err != nil {
		return errors.New("the options must be NAME=VALUE, percent-encoded and joined by &")
	}
	for name, values := range options {
		for _, value := range values {
			if err := c.setOption(name, value); err != nil {
				return err
			}
		}
		if len(values) > 1 && name != "accept" {
			return fmt.Errorf("the option %s is given twice", name)
		}
	}
	return c.loadCertificates(options.Get("ca"), options.Get("cert"), options.Get("key"))
}

func (c *config) setOption(name, value string) (err error) {
	switch name {
	case "prefix":
		if c.prefix = value + ":"; !prefixPattern.MatchString(value) {
			return errors.New(`the prefix must be 1 to 64 letters, digits, "_", ".", ":" or "-"`)
		}
	case "timeout":
		if c.timeout, err = time.ParseDuration(value); err != nil || c.timeout < minTimeout {
			return fmt.Errorf("the timeout must be a duration of %v or more, such as 30s", minTimeout)
		}
	case "replicas":
		if c.replicas, err = strconv.Atoi(value); err != nil || c.replicas < 0 {
			return errors.New("replicas must be a number, 0 or more")
		}
	case "accept":
		for word := range strings.SplitSeq(value, ",") {
			r := risk(word)
			if c.accepted[r] = true; r != dataLoss && r != eviction && r != unchecked {
				return fmt.Errorf("accept takes %s, %s and %s", dataLoss, eviction, unchecked)
			}
		}
	case "ca", "cert", "key":
		if c.tls == nil || value == "" {
			return fmt.Errorf("the option %s needs a file, and the scheme rediss or rediss-cluster", name)
		}
	default:
		return errors.New("unknown option: there are prefix, timeout, replicas, accept, ca, cert and key")
	}
	return nil
}

func (c *config) loadCertificates(ca, cert, key string) error {
	if ca != "" {
		pem, err := os.ReadFile(ca)
		if err != nil {
			return fmt.Errorf("read the file of option ca: %w", withoutPath(err))
		}
		if c.tls.RootCAs = x509.NewCertPool(); !c.tls.RootCAs.AppendCertsFromPEM(pem) {
			return errors.New("the file of option ca holds no PEM certificate")
		}
	}
	if (cert == "") != (key == "") {
		return errors.New("the options cert and key go together")
	}
	if cert != "" {
		pair, err := tls.LoadX509KeyPair(cert, key)
		if err != nil {
			return fmt.Errorf("read the files of options cert and key: %w", withoutPath(err))
		}
		c.tls.Certificates = []tls.Certificate{pair}
	}
	return nil
}

func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}
