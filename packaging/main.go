// Packaging builds the release archives, and a file of their checksums.
//
//	go run ./packaging [-out folder] [os/arch ...]
//
// It runs in the module's root. Without targets it builds all that are supported.
package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/moonsett/moonsett/internal/config"
)

var supported = []string{"linux/amd64", "linux/arm64", "darwin/amd64", "darwin/arm64"}

func main() {
	out := flag.String("out", "dist", "the folder for the archives")
	flag.Parse()
	if err := release(*out, flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "packaging:", err)
		os.Exit(1)
	}
}

func release(out string, targets []string) error {
	if len(targets) == 0 {
		targets = supported
	}
	for _, target := range targets {
		if !slices.Contains(supported, target) {
			return fmt.Errorf("%s is not one of %s", target, strings.Join(supported, ", "))
		}
	}
	if _, err := os.Stat("cmd/moonsett"); err != nil {
		return fmt.Errorf("this must run in the module's root: %w", err)
	}
	if err := os.MkdirAll(out, 0o755); err != nil {
		return err
	}
	var sums []byte
	for _, target := range targets {
		system, arch, _ := strings.Cut(target, "/")
		name := strings.Join([]string{"moonsett", config.Version, system, arch}, "-")
		var archive bytes.Buffer
		if err := pack(&archive, name, system, arch); err != nil {
			return fmt.Errorf("%s: %w", target, err)
		}
		file := filepath.Join(out, name+".tar.gz")
		if err := os.WriteFile(file, archive.Bytes(), 0o644); err != nil {
			return err
		}
		sums = fmt.Appendf(sums, "%x  %s\n", sha256.Sum256(archive.Bytes()), filepath.Base(file))
		fmt.Println(file)
	}
	return os.WriteFile(filepath.Join(out, "SHA256SUMS"), sums, 0o644)
}

// pack builds one target, and writes its archive, which holds one folder.
func pack(w io.Writer, folder, system, arch string) error {
	scratch, err := os.MkdirTemp("", "moonsett-packaging-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(scratch) }() // the system clears what is left
	program := filepath.Join(scratch, "moonsett")
	build := exec.Command("go", "build", "-trimpath", "-ldflags=-s -w", "-o", program, "./cmd/moonsett")
	build.Env = append(os.Environ(), "CGO_ENABLED=0", "GOOS="+system, "GOARCH="+arch)
	if output, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, output)
	}

	sources := map[string]string{"moonsett": program, "moonsett.conf": "packaging/moonsett.conf", "README.md": "README.md"}
	if system == "linux" {
		sources["moonsett.service"] = "packaging/moonsett.service"
	}
	pages, _ := filepath.Glob("docs/*.md") // the pattern is well formed
	for _, page := range pages {
		sources[page] = page
	}
	zipped := gzip.NewWriter(w)
	archive := tar.NewWriter(zipped)
	for _, name := range slices.Sorted(maps.Keys(sources)) {
		if err := add(archive, path.Join(folder, name), sources[name]); err != nil {
			return err
		}
	}
	return errors.Join(archive.Close(), zipped.Close())
}

// add leaves out the file's owner, and gives it a mode that no umask has touched.
func add(archive *tar.Writer, name, source string) error {
	info, err := os.Stat(source)
	if err != nil {
		return err
	}
	data, err := os.ReadFile(source)
	if err != nil {
		return err
	}
	header := tar.Header{Name: name, Size: int64(len(data)), Mode: 0o644, ModTime: info.ModTime().Truncate(time.Second)}
	if info.Mode()&0o100 != 0 {
		header.Mode = 0o755
	}
	if err := archive.WriteHeader(&header); err != nil {
		return err
	}
	_, err = archive.Write(data)
	return err
}
