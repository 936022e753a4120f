package netio

import "runtime/metrics"

// A scheduler asks Go's scheduler how busy it is. The zero value is ready, for one goroutine at a time.
type scheduler struct{ samples []metrics.Sample }

// hasSpareProcessor reports whether no goroutine waits to run, and the next that does would find a
// processor free.
func (s *scheduler) hasSpareProcessor() bool {
	if s.samples == nil {
		s.samples = []metrics.Sample{
			{Name: "/sched/goroutines/runnable:goroutines"},
			{Name: "/sched/goroutines/running:goroutines"},
			{Name: "/sched/gomaxprocs:threads"},
		}
	}
	metrics.Read(s.samples)
	runnable, running, processors := s.samples[0].Value, s.samples[1].Value, s.samples[2].Value
	return runnable.Uint64() == 0 && running.Uint64() < processors.Uint64()
}
