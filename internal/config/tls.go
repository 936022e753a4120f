package config

import (
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
)

// TLS holds the tls-* settings. Two values differ if one has had a file set
// since, even to the same path, which is how a renewed certificate is loaded.
type TLS struct {
	TLSPort                    int
	TLSCluster, TLSReplication bool

	certFile, keyFile             string
	clientCertFile, clientKeyFile string
	caFile, caDir                 string
	filesSet                      int

	authClients                      string
	protocols, ciphers, ciphersuites string

	// These have no effect.
	dhFile                       string
	serverOrder, sessions        bool
	sessionCount, sessionSeconds int
}

var tlsSettings = []*Setting{
	{
		Name: "tls-port", Default: "0", Fixed: true,
		Summary: "The TCP port to listen on with TLS. 0 means none.",
		value:   func(c *Config) value { return integer{&c.TLSPort, 0, math.MaxUint16} },
	},
	{
		Name:    "tls-cert-file",
		Summary: "The PEM file with the server's certificate, and any intermediate ones.",
		value:   func(c *Config) value { return c.tlsFile(&c.certFile) },
	},
	{
		Name:    "tls-key-file",
		Summary: "The PEM file with the private key of tls-client-cert-file.",
		value:   func(c *Config) value { return c.tlsFile(&c.keyFile) },
	},
	{
		Name: "tls-key-file-pass", Secret: true,
		Summary: "Must be empty: the key cannot be encrypted.",
		value:   func(*Config) value { return checkedText{new(string), refusePassphrase} },
	},
	{
		Name:    "tls-client-cert-file",
		Summary: "The certificate to show to other servers, if not that of tls-cert-file.",
		value:   func(c *Config) value { return c.tlsFile(&c.clientCertFile) },
	},
	{
		Name:    "tls-client-key-file",
		Summary: "The PEM file with the private key of tls-client-cert-file.",
		value:   func(c *Config) value { return c.tlsFile(&c.clientKeyFile) },
	},
	{
		Name: "tls-client-key-file-pass", Secret: true,
		Summary: "Must be empty: the key cannot be encrypted.",
		value:   func(*Config) value { return checkedText{new(string), refusePassphrase} },
	},
	{
		Name:    "tls-ca-cert-file",
		Summary: "The PEM file with the authorities that vouch for clients and other servers.",
		value:   func(c *Config) value { return c.tlsFile(&c.caFile) },
	},
	{
		Name:    "tls-ca-cert-dir",
		Summary: "A folder of PEM files with trusted authorities. Only those with the names that openssl rehash gives count.",
		value:   func(c *Config) value { return c.tlsFile(&c.caDir) },
	},
	{
		Name: "tls-auth-clients", Default: "yes",
		Summary: "Whether a client must show a certificate: yes, no or optional.",
		value:   func(c *Config) value { return choice{&c.authClients, []string{"no", "yes", "optional"}} },
	},
	{
		Name: "tls-replication", Default: "no",
		Summary: "Whether a replica connects to its primary with TLS.",
		value:   func(c *Config) value { return boolean{&c.TLSReplication} },
	},
	{
		Name: "tls-cluster", Default: "no", Fixed: true,
		Summary: "Whether the nodes of a cluster connect to one another with TLS.",
		value:   func(c *Config) value { return boolean{&c.TLSCluster} },
	},
	{
		Name:    "tls-protocols",
		Summary: `The versions to accept: "TLSv1.2", "TLSv1.3" or, by default, both.`,
		value:   func(c *Config) value { return checkedText{&c.protocols, errorOf(parseProtocols)} },
	},
	{
		Name:    "tls-ciphers",
		Summary: "The ciphers of TLS 1.2, by OpenSSL's names, with colons between them.",
		value:   func(c *Config) value { return checkedText{&c.ciphers, errorOf(parseCiphers)} },
	},
	{
		Name:    "tls-ciphersuites",
		Summary: "The ciphers of TLS 1.3. If given, it must name all three.",
		value:   func(c *Config) value { return checkedText{&c.ciphersuites, checkCiphersuites} },
	},
	{
		Name: "tls-prefer-server-ciphers", Default: "no",
		Summary: "Has no effect: the server picks the cipher that is fastest for both ends.",
		value:   func(c *Config) value { return boolean{&c.serverOrder} },
	},
	{
		Name:    "tls-dh-params-file",
		Summary: "Has no effect: no cipher that needs it is offered.",
		value:   func(c *Config) value { return text{&c.dhFile} },
	},
	{
		Name: "tls-session-caching", Default: "no",
		Summary: "Has no effect: sessions are never resumed.",
		value:   func(c *Config) value { return boolean{&c.sessions} },
	},
	{
		Name: "tls-session-cache-size", Default: "20480",
		Summary: "Has no effect, likewise.",
		value:   func(c *Config) value { return integer{&c.sessionCount, 0, math.MaxInt32} },
	},
	{
		Name: "tls-session-cache-timeout", Default: "300",
		Summary: "Has no effect, likewise.",
		value:   func(c *Config) value { return integer{&c.sessionSeconds, 0, math.MaxInt32} },
	},
}

// A checkedText is text that check has accepted.
type checkedText struct {
	p     *string
	check func(string) error
}

func (v checkedText) String() string { return *v.p }

func (v checkedText) Set(s string) error {
	err := v.check(s)
	if err == nil {
		*v.p = s
	}
	return err
}

func errorOf(parse func(string) ([]uint16, error)) func(string) error {
	return func(s string) error {
		_, err := parse(s)
		return err
	}
}

func (t *TLS) tlsFile(path *string) value {
	return checkedText{path, func(string) error {
		t.filesSet++
		return nil
	}}
}

func refusePassphrase(s string) error {
	if s != "" {
		return errors.New("encrypted keys are not supported: decrypt the key with openssl pkey, and keep its file private")
	}
	return nil
}

// parseProtocols returns at least one version.
func parseProtocols(s string) (versions []uint16, err error) {
	known := map[string]uint16{"tlsv1.2": tls.VersionTLS12, "tlsv1.3": tls.VersionTLS13}
	for name := range strings.FieldsSeq(s) {
		version, ok := known[strings.ToLower(name)]
		if !ok {
			return nil, fmt.Errorf("%q is not supported: use TLSv1.2, TLSv1.3 or both", name)
		}
		versions = append(versions, version)
	}
	if versions == nil {
		versions = slices.Collect(maps.Values(known))
	}
	return versions, nil
}

// tlsCiphers are all that TLS 1.2 may use: those with forward secrecy and
// authenticated encryption.
var tlsCiphers = map[string]uint16{
	"ECDHE-ECDSA-AES128-GCM-SHA256": tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
	"ECDHE-ECDSA-AES256-GCM-SHA384": tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
	"ECDHE-ECDSA-CHACHA20-POLY1305": tls.TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
	"ECDHE-RSA-AES128-GCM-SHA256":   tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
	"ECDHE-RSA-AES256-GCM-SHA384":   tls.TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
	"ECDHE-RSA-CHACHA20-POLY1305":   tls.TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
}

// weakCiphers are OpenSSL's names for groups that hold none of tlsCiphers.
var weakCiphers = []string{"MEDIUM", "LOW", "EXP", "EXPORT", "NULL", "aNULL", "eNULL", "MD5", "RC4", "DES", "3DES", "DSS", "PSK", "SRP"}

// parseCiphers reads the part of OpenSSL's syntax that it can honour exactly.
func parseCiphers(s string) ([]uint16, error) {
	all := slices.Collect(maps.Values(tlsCiphers))
	if s == "" {
		return all, nil
	}
	var chosen, banned []uint16
	for word := range strings.SplitSeq(s, ":") {
		name, bans := strings.CutPrefix(word, "!")
		id, known := tlsCiphers[name]
		switch {
		case known && bans:
			banned = append(banned, id)
		case known:
			chosen = append(chosen, id)
		case word == "DEFAULT" || word == "HIGH":
			chosen = append(chosen, all...)
		case !bans || !slices.Contains(weakCiphers, name):
			return nil, fmt.Errorf("%q is not supported: use DEFAULT, or some of %s",
				word, strings.Join(slices.Sorted(maps.Keys(tlsCiphers)), ":"))
		}
	}
	if chosen = slices.DeleteFunc(chosen, func(id uint16) bool { return slices.Contains(banned, id) }); len(chosen) == 0 {
		return nil, errors.New("no cipher is left")
	}
	slices.Sort(chosen)
	return slices.Compact(chosen), nil
}

// checkCiphersuites refuses to leave out a cipher, since Go would offer it anyway.
func checkCiphersuites(s string) error {
	for _, id := range []uint16{tls.TLS_AES_128_GCM_SHA256, tls.TLS_AES_256_GCM_SHA384, tls.TLS_CHACHA20_POLY1305_SHA256} {
		if name := tls.CipherSuiteName(id); s != "" && !slices.Contains(strings.Split(s, ":"), name) {
			return fmt.Errorf("%s cannot be turned off", name)
		}
	}
	return nil
}
