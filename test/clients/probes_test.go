package clients

import (
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// What libraries that are not run here ask of a server, or match in its replies.
func TestProbesOfOtherLibraries(t *testing.T) { testbed.Transcripts(t, "testdata/*.txt") }
