package testbed

import (
	"io"
	"net/http"
	"testing"
)

// Get fetches a path from a loopback port, through no proxy.
func Get(t testing.TB, port, path string) (status int, body string) {
	t.Helper()
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: Patience}
	response, err := client.Get("http://127.0.0.1:" + port + path)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }() // it was only read
	text, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return response.StatusCode, string(text)
}

// SparePort returns a loopback port that was free a moment ago, or fails the test.
func SparePort(t testing.TB) string {
	t.Helper()
	port, err := FreePort()
	if err != nil {
		t.Fatal(err)
	}
	return port
}

// SpawnBinary runs the moonsett command in dir until the test ends. It returns at
// once, while the server may still be loading.
func SpawnBinary(t testing.TB, dir string, args ...string) *Binary {
	t.Helper()
	b := &Binary{Args: args, Dir: dir, t: t}
	t.Cleanup(b.retire)
	b.Respawn()
	return b
}
