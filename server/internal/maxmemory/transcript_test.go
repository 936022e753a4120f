package maxmemory_test

import (
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

func TestTranscripts(t *testing.T) { testbed.Transcripts(t, "testdata/*.txt") }
