package redistest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Certificates is one self-signed certificate that serves as the authority's, the servers' and the clients'.
type Certificates struct {
	CertFile, KeyFile string
	client            *tls.Config
}

// NewCertificates makes a certificate for the loopback address, and its key, in PEM files.
func NewCertificates(t testing.TB) *Certificates {
	t.Helper()
	return NewCertificatesFor(t, host)
}

// NewCertificatesFor is NewCertificates for one host name or IP address, and nothing else.
func NewCertificatesFor(t testing.TB, name string) *Certificates {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "redistest"},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
	}
	if ip := net.ParseIP(name); ip != nil {
		template.IPAddresses = []net.IP{ip}
	} else {
		template.DNSNames = []string{name}
	}
	certDER, certErr := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	keyDER, keyErr := x509.MarshalPKCS8PrivateKey(key)
	certPEM := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER})
	keyPEM := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})
	pair, pairErr := tls.X509KeyPair(certPEM, keyPEM)
	dir := t.TempDir()
	c := &Certificates{
		CertFile: filepath.Join(dir, "cert.pem"), KeyFile: filepath.Join(dir, "key.pem"),
		client: &tls.Config{ServerName: name, RootCAs: x509.NewCertPool(), Certificates: []tls.Certificate{pair}},
	}
	c.client.RootCAs.AppendCertsFromPEM(certPEM)
	err = errors.Join(certErr, keyErr, pairErr, os.WriteFile(c.CertFile, certPEM, 0o600), os.WriteFile(c.KeyFile, keyPEM, 0o600))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func (c *Certificates) options() []string {
	cert := url.QueryEscape(c.CertFile)
	return []string{"ca=" + cert, "cert=" + cert, "key=" + url.QueryEscape(c.KeyFile)}
}
