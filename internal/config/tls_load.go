package config

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"slices"
)

// UsesTLS reports whether any listener or link needs certificates.
func (t *TLS) UsesTLS() bool { return t.TLSPort != 0 || t.TLSReplication || t.TLSCluster }

// RequiresCertificate reports whether a TLS client must show one.
func (t *TLS) RequiresCertificate() bool { return t.authClients == "yes" }

// LoadTLS reads the certificates, and returns how to accept connections and how
// to make them.
func (c *Config) LoadTLS(log *slog.Logger) (accept, dial *tls.Config, err error) {
	own, err := c.loadPair("tls", c.certFile, c.keyFile)
	if err != nil {
		return nil, nil, err
	}
	shown := own
	if c.clientCertFile != "" || c.clientKeyFile != "" {
		if shown, err = c.loadPair("tls-client", c.clientCertFile, c.clientKeyFile); err != nil {
			return nil, nil, err
		}
	}
	authorities, err := c.loadAuthorities(log)
	if err != nil {
		return nil, nil, err
	}
	// Both were checked when they were set.
	versions, _ := parseProtocols(c.protocols)
	ciphers, _ := parseCiphers(c.ciphers)
	accept = &tls.Config{
		MinVersion: slices.Min(versions), MaxVersion: slices.Max(versions), CipherSuites: ciphers, SessionTicketsDisabled: true,
	}
	dial = accept.Clone()

	accept.Certificates, accept.ClientCAs = []tls.Certificate{own}, authorities
	accept.ClientAuth = map[string]tls.ClientAuthType{
		"no": tls.NoClientCert, "optional": tls.VerifyClientCertIfGiven, "yes": tls.RequireAndVerifyClientCert,
	}[c.authClients]

	dial.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &shown, nil }
	// Servers know one another by addresses that change, so as in Redis the chain
	// is checked but not the name. Go has no other way to ask for that.
	dial.InsecureSkipVerify = true
	dial.VerifyConnection = func(state tls.ConnectionState) error { return verifyChain(state.PeerCertificates, authorities) }
	return accept, dial, nil
}

func (c *Config) loadPair(prefix, certFile, keyFile string) (pair tls.Certificate, err error) {
	if certFile == "" || keyFile == "" {
		err = errors.New("both must be set")
	} else {
		pair, err = tls.LoadX509KeyPair(c.Path(certFile), c.Path(keyFile))
	}
	if err != nil {
		return pair, fmt.Errorf("%[1]s-cert-file and %[1]s-key-file: %w", prefix, err)
	}
	return pair, nil
}

// loadAuthorities never returns a nil pool, which would stand for the system's.
func (c *Config) loadAuthorities(log *slog.Logger) (*x509.CertPool, error) {
	if c.caFile == "" && c.caDir == "" && (c.authClients != "no" || c.TLSReplication || c.TLSCluster) {
		return nil, errors.New("tls-auth-clients, tls-replication and tls-cluster need tls-ca-cert-file or tls-ca-cert-dir")
	}
	pool := x509.NewCertPool()
	if c.caFile != "" {
		if err := addAuthorities(pool, c.Path(c.caFile)); err != nil {
			return nil, fmt.Errorf("tls-ca-cert-file: %w", err)
		}
	}
	if c.caDir == "" {
		return pool, nil
	}
	dir := c.Path(c.caDir)
	ignored, err := addHashedAuthorities(pool, dir)
	if err != nil {
		return nil, fmt.Errorf("tls-ca-cert-dir: %w", err)
	}
	if len(ignored) > 0 {
		log.Warn("tls-ca-cert-dir has files that are ignored: only certificates with the names that openssl rehash gives count",
			"dir", dir, "files", ignored)
	}
	if pool.Equal(x509.NewCertPool()) {
		return nil, fmt.Errorf("tls-ca-cert-dir: %s holds no PEM certificate with a name that openssl rehash gives", dir)
	}
	return pool, nil
}

// hashName matches the names under which OpenSSL looks for an authority.
var hashName = regexp.MustCompile(`^[0-9a-f]{8}\.(0|[1-9][0-9]*)$`)

// addHashedAuthorities adds the files in dir that have hash names. It returns the
// names of the others, but for those that a hash name links to or is a copy of.
func addHashedAuthorities(pool *x509.CertPool, dir string) (ignored []string, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	if len(entries) == 0 {
		return nil, fmt.Errorf("%s holds no PEM certificate", dir)
	}
	contents, added := map[string]string{}, map[string]bool{}
	for _, entry := range entries {
		data, err := os.ReadFile(filepath.Join(dir, entry.Name()))
		if err == nil && hashName.MatchString(entry.Name()) && pool.AppendCertsFromPEM(data) {
			added[string(data)] = true
		} else if !entry.IsDir() {
			ignored, contents[entry.Name()] = append(ignored, entry.Name()), string(data)
		}
	}
	return slices.DeleteFunc(ignored, func(name string) bool { return added[contents[name]] }), nil
}

func addAuthorities(pool *x509.CertPool, path string) error {
	data, err := os.ReadFile(path)
	if err == nil && !pool.AppendCertsFromPEM(data) {
		err = fmt.Errorf("%s holds no PEM certificate", path)
	}
	return err
}

// verifyChain checks what a server has shown, which is at least one certificate.
func verifyChain(chain []*x509.Certificate, authorities *x509.CertPool) error {
	options := x509.VerifyOptions{Roots: authorities, Intermediates: x509.NewCertPool()}
	for _, cert := range chain[1:] {
		options.Intermediates.AddCert(cert)
	}
	_, err := chain[0].Verify(options)
	return err
}
