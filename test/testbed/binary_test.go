package testbed

import (
	"debug/buildinfo"
	"runtime/debug"
	"slices"
	"testing"
)

func TestBinaryRestartsOnItsData(t *testing.T) {
	t.Parallel()
	b := Launch{Wrapper: []string{"sh", "-c", `echo wrapped && exec "$@"`, "sh"}}.Start(t)
	b.AwaitLog("wrapped")
	b.Dial().Expect("+OK", "SET", "k", "v")
	b.Kill()
	if b.Wait() != -1 {
		t.Errorf("exit status %d after a kill", b.Wait())
	}
	b.Restart()
	b.Dial().Expect(`"v"`, "GET", "k")
	if status := b.Terminate(); status != 0 {
		t.Errorf("exit status %d after SIGTERM", status)
	}
}

func TestBinaryHasTheRaceDetectorIfTheTestDoes(t *testing.T) {
	t.Parallel()
	info, err := buildinfo.ReadFile(Launch{}.Path(t))
	if err != nil {
		t.Fatal(err)
	}
	has := slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
	if has != raceEnabled() {
		t.Errorf("the binary has it: %v", has)
	}
}
