package testbed

import (
	"bufio"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// NewClient speaks over any connection, such as one with TLS, and closes it when
// the test ends.
func NewClient(t testing.TB, nc net.Conn) *Client {
	t.Helper()
	t.Cleanup(func() { _ = nc.Close() }) // the test may have closed it
	return &Client{&Conn{nc, bufio.NewReader(nc)}, t}
}

// An Identity is a certificate and its key, and the files that hold them.
type Identity struct {
	tls.Certificate
	CertFile, KeyFile string

	t testing.TB
}

// NewAuthority returns an identity that vouches for itself.
func NewAuthority(t testing.TB) *Identity {
	t.Helper()
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: rand.Text()}, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}
	return newIdentity(t, template, nil)
}

// Issue returns an identity, good for 127.0.0.1, that the authority vouches for.
func (id *Identity) Issue(name string) *Identity {
	id.t.Helper()
	return newIdentity(id.t, &x509.Certificate{Subject: pkix.Name{CommonName: name}, IPAddresses: []net.IP{{127, 0, 0, 1}}}, id)
}

// ServerArgs returns the flags of a server, Moonsett or Redis, that trusts the
// authority and has a new certificate from it.
func (id *Identity) ServerArgs() []string {
	id.t.Helper()
	own := id.Issue("server")
	return []string{"--tls-cert-file", own.CertFile, "--tls-key-file", own.KeyFile, "--tls-ca-cert-file", id.CertFile}
}

// ClientConfig returns the settings of a client that trusts the authority, and
// shows an identity unless that is nil.
func (id *Identity) ClientConfig(shown *Identity) *tls.Config {
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AddCert(id.Leaf)
	if shown != nil {
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &shown.Certificate, nil }
	}
	return config
}

func newIdentity(t testing.TB, template *x509.Certificate, authority *Identity) *Identity {
	t.Helper()
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)
	parent, signer := template, any(key)
	if authority != nil {
		parent, signer = authority.Leaf, authority.PrivateKey
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	certDER, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), signer)
	check(err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(err)

	dir := t.TempDir()
	id := &Identity{CertFile: filepath.Join(dir, "cert.pem"), KeyFile: filepath.Join(dir, "key.pem"), t: t}
	check(os.WriteFile(id.CertFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}), 0o600))
	check(os.WriteFile(id.KeyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600))
	id.Certificate, err = tls.LoadX509KeyPair(id.CertFile, id.KeyFile)
	check(err)
	return id
}
