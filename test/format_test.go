package test

import (
	"archive/zip"
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// Each archive in testdata/stores is a store that some version wrote, and that all
// later ones must open. One is added whenever what is stored changes. None is replaced.
var (
	writeStore  = flag.String("write-store", "", "the name of a new archive for testdata/stores")
	storeWriter = flag.String("store-writer", "", "the moonsett command that -write-store runs, if not this version")
)

const (
	keptStores = "testdata/stores"
	factsFile  = "facts.json"
)

// storeFacts is what the server that wrote a store said of it.
type storeFacts struct {
	Answers       []storeAnswer
	Token         int64 // the last of the sequence
	ReplicationID string
	Offset        int64 // one that the backlog holds
}

type storeAnswer struct {
	Command []string
	Reply   string
}

func TestStoresOfEarlierVersionsOpen(t *testing.T) {
	t.Parallel()
	if *writeStore != "" {
		writeKeptStore(t, filepath.Join(keptStores, *writeStore+".zip"))
	}
	archives, err := filepath.Glob(filepath.Join(keptStores, "*.zip"))
	if err != nil || len(archives) == 0 {
		t.Fatalf("there are no stores: %v", err)
	}
	for _, archive := range archives {
		t.Run(filepath.Base(archive), func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			facts := unpackStore(t, archive, dir)
			srv := testbed.StartBinary(t, "--dir", dir)
			srv.Dial().Expect("+CONTINUE…", "PSYNC", facts.ReplicationID, fmt.Sprint(facts.Offset))
			c := srv.Dial()
			for _, answer := range facts.Answers {
				if got := c.Do(answer.Command...).String(); got != answer.Reply {
					t.Errorf("%q\n got %.500s\nwant %.500s", answer.Command, got, answer.Reply)
				}
			}
			if token := c.Do("LOCK.ACQUIRE", "another lock", "owner", "1000").Int(); token <= facts.Token {
				t.Errorf("the token %d follows %d", token, facts.Token)
			}
		})
	}
}

// writeKeptStore leaves data from before a stop, from before a fold, and in the journal alone.
func writeKeptStore(t *testing.T, path string) {
	t.Helper()
	srv := testbed.Launch{Program: *storeWriter}.Start(t)
	questions := storeEveryKind(t, srv.Dial(), "before a stop")
	srv.Terminate()
	srv.Restart()
	c := srv.Dial()
	testbed.StartBinary(t).Dial().Follow(srv.Addr)
	questions = append(questions, storeEveryKind(t, c, "before a fold")...)
	c.Expect("+OK", "SAVE")
	position := regexp.MustCompile(`(?s)master_replid:(\w+).*master_repl_offset:(\d+)`).FindStringSubmatch(c.Do("INFO", "replication").Text)
	facts := storeFacts{ReplicationID: position[1], Offset: testbed.Reply{Text: position[2]}.Int() + 1}
	questions = append(questions, storeEveryKind(t, c, "in the journal")...)
	facts.Token = c.Do("LOCK.ACQUIRE", "last lock", "owner", "1000000000000").Int()
	for _, question := range append(questions, []string{"DEBUG", "DIGEST"}) {
		reply := c.Do(question...)
		if reply.Type == '-' || reply.Null {
			t.Fatalf("%q: %v", question, reply)
		}
		facts.Answers = append(facts.Answers, storeAnswer{question, reply.String()})
	}
	srv.Kill()
	if err := packStore(path, srv.Dir, facts); err != nil {
		t.Fatal(err)
	}
}

// storeEveryKind returns commands that show what DEBUG DIGEST does not.
func storeEveryKind(t *testing.T, c *testbed.Client, where string) (questions [][]string) {
	t.Helper()
	do := func(args ...string) string {
		reply := c.Do(args...)
		if reply.Type == '-' {
			t.Fatalf("%.80q: %v", args, reply)
		}
		return reply.Text
	}
	ask := func(args ...string) { questions = append(questions, args) }
	name := strings.ReplaceAll(where, " ", "_")
	for _, size := range []int{3, 300} {
		key := func(kind string) string { return fmt.Sprint(name, ":", kind, ":", size) }
		do("MULTI") // a commit for each would make the archive large
		for i := range size {
			n := strconv.Itoa(i + 1)
			do("APPEND", key("string"), "\x00\xff"+n)
			do("HSET", key("hash"), "field"+n, n)
			do([]string{"LPUSH", "RPUSH"}[i%2], key("list"), n)
			do("SADD", key("set"), "member"+n)
			do("SADD", key("integers"), n)
			do("ZADD", key("zset"), n+".5", "member"+n)
			do("PFADD", key("hyperloglog"), n)
			do("XADD", key("stream"), n+"-1", "field", n)
		}
		do("EXEC")
		do("LINSERT", key("list"), "AFTER", "2", "between")
		do("XDEL", key("stream"), "3-1")
		do("XGROUP", "CREATE", key("stream"), "group", "0")
		do("XGROUP", "CREATECONSUMER", key("stream"), "group", "idle")
		do("XREADGROUP", "GROUP", "group", "reader", "COUNT", "2", "STREAMS", key("stream"), ">")
		do("XACK", key("stream"), "group", "1-1")
		do("PEXPIREAT", key("hash"), "9000000000000")
		do("COPY", key("zset"), key("zset"), "DB", "15")
		do("COPY", key("set"), key("dropped"))
		do("DEL", key("dropped"))
		ask("PEXPIRETIME", key("hash"))
		ask("PFCOUNT", key("hyperloglog"))
		ask("XINFO", "GROUPS", key("stream"))
		ask("XPENDING", key("stream"), "group")
	}
	do("SET", name+strings.Repeat(" is a long key", 100), strings.Repeat("in pieces ", 30_000))
	do("GEOADD", name+":places", "13.4", "52.5", "a city")
	ask("EVALSHA", do("SCRIPT", "LOAD", "return '"+where+"'"), "0")
	do("FUNCTION", "LOAD", fmt.Sprintf("#!lua name=%s\nredis.register_function('%[1]s', function() return '%s' end)", name, where))
	ask("FCALL", name, "0")
	do("PLUGIN", "LOAD", fmt.Sprintf("#!lua name=%s\nredis.register_command{name = '%[1]s.WHERE', arity = 1, callback = function() return '%s' end}", name, where))
	ask(name + ".WHERE")
	return questions
}

// packStore leaves out the zeros at the end of each file, which are all of the ballast.
// The comment of a file is its size.
func packStore(path, dir string, facts storeFacts) error {
	var archive bytes.Buffer
	w := zip.NewWriter(&archive)
	add := func(name string, data []byte) error {
		file, err := w.CreateHeader(&zip.FileHeader{Name: name, Method: zip.Deflate, Comment: strconv.Itoa(len(data))})
		if err == nil {
			_, err = file.Write(bytes.TrimRight(data, "\x00"))
		}
		return err
	}
	err := fs.WalkDir(os.DirFS(dir), storeDir, func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := os.ReadFile(filepath.Join(dir, name))
		return errors.Join(err, add(name, data))
	})
	text, jsonErr := json.MarshalIndent(facts, "", "\t")
	if err := errors.Join(err, jsonErr, add(factsFile, text), w.Close()); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o644)
	if err != nil {
		return err
	}
	_, err = archive.WriteTo(file)
	return errors.Join(err, file.Close())
}

func unpackStore(t *testing.T, path, dir string) (facts storeFacts) {
	t.Helper()
	r, err := zip.OpenReader(path)
	if err != nil {
		t.Fatal(err)
	}
	err = os.CopyFS(dir, r)
	for _, file := range r.File {
		err = errors.Join(err, os.Truncate(filepath.Join(dir, file.Name), testbed.Reply{Text: file.Comment}.Int()))
	}
	text, readErr := fs.ReadFile(r, factsFile)
	if err := errors.Join(err, readErr, json.Unmarshal(text, &facts), r.Close()); err != nil {
		t.Fatal(err)
	}
	return facts
}
