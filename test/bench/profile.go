package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/google/pprof/profile"
	"golang.org/x/sync/errgroup"

	"github.com/moonsett/moonsett/test/testbed"
)

// recordProfile runs each workload for an equal part of length, and saves the server's CPU profile
// where the compiler looks for one to optimize by.
func recordProfile(ctx context.Context, out io.Writer, command []string, length time.Duration) (err error) {
	root, err := testbed.ModuleRoot()
	if err != nil {
		return err
	}
	port, err := testbed.FreePort()
	if err != nil {
		return err
	}
	var f fleet
	defer func() { err = errors.Join(err, f.close()) }()
	p, err := f.start(slices.Concat(command, []string{"--metrics-port", port, "--metrics-pprof", "yes"}))
	if err != nil {
		return err
	}
	var recorded *profile.Profile
	both, ctx := errgroup.WithContext(ctx)
	both.Go(func() (err error) {
		recorded, err = fetchProfile(ctx, port, length)
		return err
	})
	both.Go(func() error { return runEach(ctx, p, length/time.Duration(len(workloads))) })
	if err := both.Wait(); err != nil {
		return err
	}
	path := filepath.Join(root, "cmd", "moonsett", "default.pgo")
	if err := saveProfile(path, recorded); err != nil {
		return err
	}
	_, err = fmt.Fprintln(out, "wrote", path)
	return err
}

func runEach(ctx context.Context, p *testbed.Process, length time.Duration) error {
	for _, w := range workloads {
		s, start := &subject{Process: p, workload: w, keys: keys}, time.Now()
		err := tell(p.Addr, "FLUSHALL")
		if err == nil {
			err = s.calibrate(ctx)
		}
		for err == nil && time.Since(start) < length {
			_, err = s.run(ctx)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", w.title, err)
		}
	}
	return nil
}

func fetchProfile(ctx context.Context, port string, length time.Duration) (*profile.Profile, error) {
	url := fmt.Sprintf("http://127.0.0.1:%s/debug/pprof/profile?seconds=%.0f", port, length.Seconds())
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }() // it was only read
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s: %s", url, response.Status)
	}
	return profile.Parse(response.Body)
}

// saveProfile leaves out the paths, which the compiler does not need.
func saveProfile(path string, p *profile.Profile) error {
	for _, m := range p.Mapping {
		m.File = ""
	}
	for _, fn := range p.Function {
		fn.Filename = ""
	}
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	return errors.Join(p.Write(f), f.Close())
}
