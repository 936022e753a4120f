package netio_test

import (
	"crypto/tls"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

// A tlsServer has a plain port, for the test's own use, and one with TLS.
type tlsServer struct {
	*testbed.Embedded
	admin      *testbed.Client
	secureAddr string
	securePort string
	t          *testing.T
}

func startTLS(t *testing.T, authority *testbed.Identity, flags ...string) tlsServer {
	t.Helper()
	return startTLSWith(t, authority, flags)
}

func startTLSWith(t *testing.T, authority *testbed.Identity, flags []string, options ...server.Option) tlsServer {
	t.Helper()
	l := servertest.ListenOnLoopback(t)
	_, port, _ := net.SplitHostPort(l.Addr().String())
	flags = slices.Concat(authority.ServerArgs(), []string{"--tls-port", port, "--appendfsync", "no"}, flags)
	srv := testbed.Start(t, append(optionsOf(flags), options...)...)
	servertest.AlsoServe(t, srv, l)
	return tlsServer{srv, srv.Dial(), l.Addr().String(), port, t}
}

// optionsOf takes flags that have one value each.
func optionsOf(flags []string) (options []server.Option) {
	for pair := range slices.Chunk(flags, 2) {
		options = append(options, server.Set(strings.TrimPrefix(pair[0], "--"), pair[1]))
	}
	return options
}

// try returns a client that has had a PING answered, or nil. Under TLS 1.3 a client
// learns only from that whether its certificate was accepted.
func (s tlsServer) try(config *tls.Config) *testbed.Client {
	nc, err := tls.Dial("tcp", s.secureAddr, config)
	if err != nil {
		return nil
	}
	c := testbed.NewClient(s.t, nc)
	if r, err := c.Conn.Do("PING"); err != nil || r.Text != "PONG" {
		return nil
	}
	return c
}

func serverName(c *testbed.Client) string {
	return c.Conn.Conn.(*tls.Conn).ConnectionState().PeerCertificates[0].Subject.CommonName
}

func TestClientCertificatesAreCheckedAsAsked(t *testing.T) {
	t.Parallel()
	authority := testbed.NewAuthority(t)
	srv := startTLS(t, authority)
	shown := []*testbed.Identity{nil, authority.Issue("friend"), testbed.NewAuthority(t).Issue("stranger")}
	for _, tt := range []struct {
		mode string
		want []bool
	}{{"", []bool{false, true, false}}, {"optional", []bool{true, true, false}}, {"no", []bool{true, true, true}}} {
		if tt.mode != "" {
			srv.admin.Expect("+OK", "CONFIG", "SET", "tls-auth-clients", tt.mode)
		}
		for i, id := range shown {
			if got := srv.try(authority.ClientConfig(id)) != nil; got != tt.want[i] {
				t.Errorf("tls-auth-clients %q, client %d: let in is %v", tt.mode, i, got)
			}
		}
	}
	servertest.AwaitFigure(srv.admin, "tls_handshake_failures", 3)
}

func TestAuthoritiesMayComeFromAFolder(t *testing.T) {
	t.Parallel()
	own := testbed.NewAuthority(t)
	other := testbed.NewAuthority(t)
	retired := testbed.NewAuthority(t)
	dir := t.TempDir()
	for name, id := range map[string]*testbed.Identity{
		"ca.pem": other, "5ed36f99.0": other, "old.pem.retired": retired, "0b9bc432.0.old": retired,
	} {
		if err := os.Symlink(id.CertFile, filepath.Join(dir, name)); err != nil {
			t.Fatal(err)
		}
	}
	logFile := filepath.Join(t.TempDir(), "log")
	log, err := os.Create(logFile)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = log.Close() }) // it has been read
	srv := startTLSWith(t, own, []string{"--tls-ca-cert-file", "", "--tls-ca-cert-dir", dir}, server.Logger(slog.New(slog.NewTextHandler(log, nil))))
	if srv.try(own.ClientConfig(other.Issue("friend"))) == nil || srv.try(own.ClientConfig(own.Issue("stranger"))) != nil {
		t.Error("the folder does not decide who is let in")
	}
	if srv.try(own.ClientConfig(retired.Issue("former"))) != nil {
		t.Error("a file without a hash name counts")
	}
	if text, err := os.ReadFile(logFile); !strings.Contains(string(text), `files="[0b9bc432.0.old old.pem.retired]"`) {
		t.Errorf("the log holds %q, %v", text, err)
	}
	srv.admin.Expect("-ERR CONFIG SET failed…openssl rehash…", "CONFIG", "SET", "tls-ca-cert-dir", filepath.Dir(other.CertFile))
}

func TestTLSPortAnswersNoPlainClient(t *testing.T) {
	t.Parallel()
	srv := startTLS(t, testbed.NewAuthority(t))
	if r, err := testbed.Dial(t, srv.secureAddr).Conn.Do("SET", "k", "v"); err == nil {
		t.Errorf("got %s", r)
	}
	srv.admin.Expect(":0", "DBSIZE")
}

func TestProtocolsAndCiphersAreThoseAllowed(t *testing.T) {
	t.Parallel()
	const aes128, aes256 = tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384
	authority := testbed.NewAuthority(t)
	srv := startTLS(t, authority, "--tls-auth-clients", "no")
	for _, tt := range []struct {
		protocols, ciphers string
		version, cipher    uint16
		want               bool
	}{
		{"", "", tls.VersionTLS13, aes128, true},
		{"", "", tls.VersionTLS12, aes128, true},
		{"", "", tls.VersionTLS12, tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA, false},
		{"", "", tls.VersionTLS11, tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA, false},
		{"TLSv1.3", "", tls.VersionTLS12, aes128, false},
		{"TLSv1.2", "", tls.VersionTLS13, aes128, false},
		{"", "ECDHE-ECDSA-AES256-GCM-SHA384", tls.VersionTLS12, aes256, true},
		{"", "ECDHE-ECDSA-AES256-GCM-SHA384", tls.VersionTLS12, aes128, false},
		{"", "DEFAULT:!MEDIUM", tls.VersionTLS12, aes128, true},
		{"", "!ECDHE-ECDSA-AES128-GCM-SHA256:HIGH", tls.VersionTLS12, aes128, false},
	} {
		srv.admin.Expect("+OK", "CONFIG", "SET", "tls-protocols", tt.protocols, "tls-ciphers", tt.ciphers)
		config := authority.ClientConfig(nil)
		config.MinVersion = tt.version
		config.MaxVersion = tt.version
		config.CipherSuites = []uint16{tt.cipher}
		if got := srv.try(config) != nil; got != tt.want {
			t.Errorf("%+v: let in is %v", tt, got)
		}
	}
}

func TestTLSSettingsThatCannotBeHonouredAreRefused(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t).Dial()
	for _, tt := range [][3]string{
		{"tls-protocols", "TLSv1.1 TLSv1.2", "TLSv1.1…is not supported"},
		{"tls-ciphers", "HIGH:!AES128", "AES128…is not supported"},
		{"tls-ciphers", "!MD5", "no cipher is left"},
		{"tls-ciphersuites", "TLS_CHACHA20_POLY1305_SHA256", "TLS_AES_128_GCM_SHA256 cannot be turned off"},
		{"tls-key-file-pass", "secret", "encrypted keys are not supported"},
		{"tls-client-key-file-pass", "secret", "encrypted keys are not supported"},
	} {
		c.Expect("-ERR CONFIG SET failed…"+tt[2]+"…", "CONFIG", "SET", tt[0], tt[1])
	}
}

func TestBadCertificatesStopTheStart(t *testing.T) {
	t.Parallel()
	authority := testbed.NewAuthority(t)
	for _, tt := range [][3]string{
		{"tls-cert-file", "", "tls-cert-file and tls-key-file: both must be set"},
		{"tls-cert-file", "absent.pem", "absent.pem: no such file"},
		{"tls-key-file", authority.KeyFile, "private key does not match"},
		{"tls-client-cert-file", authority.CertFile, "tls-client-cert-file and tls-client-key-file: both must be set"},
		{"tls-ca-cert-file", "", "need tls-ca-cert-file or tls-ca-cert-dir"},
		{"tls-ca-cert-file", authority.KeyFile, "holds no PEM certificate"},
		{"tls-ca-cert-dir", t.TempDir(), "holds no PEM certificate"},
	} {
		flags := append(authority.ServerArgs(), "--dir", t.TempDir(), "--tls-replication", "yes", "--"+tt[0], tt[1])
		srv, err := server.New(append(optionsOf(flags), server.Logger(slog.New(slog.DiscardHandler)))...)
		if err == nil {
			err = srv.Serve(servertest.ListenOnLoopback(t))
			_ = srv.Close() // it has done nothing
		}
		if err == nil || !strings.Contains(err.Error(), tt[2]) {
			t.Errorf("%s %q: got %v, want %s", tt[0], tt[1], err, tt[2])
		}
	}
}

func TestSettingAFileAgainLoadsARenewedCertificate(t *testing.T) {
	t.Parallel()
	authority := testbed.NewAuthority(t)
	old := authority.Issue("old")
	renewed := authority.Issue("renewed")
	config := authority.ClientConfig(authority.Issue("client"))
	srv := startTLS(t, authority, "--tls-cert-file", old.CertFile, "--tls-key-file", old.KeyFile)
	early := srv.try(config)
	if os.Rename(renewed.CertFile, old.CertFile) != nil || os.Rename(renewed.KeyFile, old.KeyFile) != nil {
		t.Fatal("cannot replace the files")
	}
	srv.admin.Expect("+OK", "CONFIG", "SET", "timeout", "100")
	before := serverName(srv.try(config))
	early.Expect("+OK", "CONFIG", "SET", "tls-cert-file", old.CertFile)
	if after := serverName(srv.try(config)); before != "old" || after != "renewed" {
		t.Errorf("the server was %s, and then %s", before, after)
	}
	early.Expect("+PONG", "PING")
}

func TestBlockingAndPushesWorkOverTLS(t *testing.T) {
	t.Parallel()
	authority := testbed.NewAuthority(t)
	srv, config := startTLS(t, authority), authority.ClientConfig(authority.Issue("client"))
	w := servertest.BlockOn(func() *testbed.Client { return srv.try(config) }, "BLPOP", "list", "0")
	long := strings.Repeat("x", 2<<20)
	srv.admin.Expect(":1", "RPUSH", "list", long)
	w.ExpectNext(`["list" "` + long + `"]`)
	w.Expect(`["subscribe" "news" :1]`, "SUBSCRIBE", "news")
	srv.admin.Expect(":1", "PUBLISH", "news", "hello")
	w.ExpectNext(`["message" "news" "hello"]`)
	srv.admin.Expect(":1", "CLIENT", "KILL", "ID", w.ID)
	servertest.ExpectHangUp(t, w.Client)
}

func TestReplicationOverTLS(t *testing.T) {
	t.Parallel()
	authority := testbed.NewAuthority(t)
	primary := startTLS(t, authority)
	replica := startTLS(t, authority, "--tls-replication", "yes")
	primary.admin.Expect("+OK", "SET", "k", "in the snapshot")
	replica.admin.Follow(primary.secureAddr)
	replica.admin.Expect(`"in the snapshot"`, "GET", "k")
	primary.admin.Expect("+OK", "SET", "k", "in the stream")
	replica.admin.Await(`"in the stream"`, "GET", "k")
	primary.admin.Expect("…,port="+replica.securePort+",…", "INFO", "replication")
}

func TestReplicaAndPrimaryMustTrustEachOther(t *testing.T) {
	t.Parallel()
	authority, other := testbed.NewAuthority(t), testbed.NewAuthority(t)
	stranger := other.Issue("stranger")
	for name, flags := range map[string][]string{
		"unknown primary": {"--tls-ca-cert-file", other.CertFile},
		"unknown replica": {"--tls-client-cert-file", stranger.CertFile, "--tls-client-key-file", stranger.KeyFile},
	} {
		t.Run(name, func(t *testing.T) {
			primary, replica := startTLS(t, authority), startTLS(t, authority, append(flags, "--tls-replication", "yes")...)
			replica.admin.Expect("+OK", "REPLICAOF", "127.0.0.1", primary.securePort)
			testbed.Eventually(t, "a handshake fails", func() bool { return servertest.InfoFigure(primary.admin, "tls_handshake_failures") > 0 })
			primary.admin.Expect("…connected_slaves:0…", "INFO", "replication")
		})
	}
}

func TestRedisReplicatesOverTLSInBothDirections(t *testing.T) {
	t.Parallel()
	authority := testbed.NewAuthority(t)
	port := testbed.SparePort(t)
	redis := testbed.Dial(t, testbed.StartRedis(t,
		append(authority.ServerArgs(), "--tls-port", port, "--tls-replication", "yes", "--repl-diskless-sync-delay", "0")...))
	first, last := startTLS(t, authority), startTLS(t, authority, "--tls-replication", "yes")
	redis.Follow(first.secureAddr)
	last.admin.Follow("127.0.0.1:" + port)
	first.admin.Expect("+OK", "SET", "k", "v")
	last.admin.Await(`"v"`, "GET", "k")
}

func TestConfigSetKeepsTheCertificatesThatWork(t *testing.T) {
	t.Parallel()
	authority := testbed.NewAuthority(t)
	srv := startTLS(t, authority)
	next := authority.Issue("next")
	config := authority.ClientConfig(authority.Issue("client"))
	srv.admin.Expect("-ERR CONFIG SET failed…private key does not match…", "CONFIG", "SET", "tls-cert-file", next.CertFile)
	srv.admin.Expect("-ERR CONFIG SET failed…need tls-ca-cert-file…", "CONFIG", "SET", "tls-ca-cert-file", "")
	before := serverName(srv.try(config))
	srv.admin.Expect("+OK", "CONFIG", "SET", "tls-cert-file", next.CertFile, "tls-key-file", next.KeyFile)
	if after := serverName(srv.try(config)); before != "server" || after != "next" {
		t.Errorf("the server was %s, and then %s", before, after)
	}
}
