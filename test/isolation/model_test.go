package isolation

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/moonsett/moonsett/test/testbed"
)

// A refusal is what Redis answers to a command that its user may not run, in each place.
type refusal struct{ plain, inExec, inScript string }

const rulesChanged = "-NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. " +
	"This command is no longer allowed for the following reason: "

var (
	commandRefusal = refusal{
		"-NOPERM this user has no permissions to run the 'set' command",
		rulesChanged + "no permission to execute the command or subcommand",
		"-ERR The user executing the script can't run this command or subcommand",
	}
	keyRefusal = refusal{
		"-NOPERM this user has no permissions to access one of the keys used as arguments",
		rulesChanged + "no permission to touch the specified keys",
		"-ERR The user executing the script can't access at least one of the keys mentioned in the command arguments",
	}
)

func is(got testbed.Reply, want string) bool { return got.String() == want }

func isOK(got testbed.Reply) bool { return got.Type == '+' && got.Text == "OK" }

func isNumber(got testbed.Reply, want int64) bool { return got.Type == ':' && got.Int() == want }

func isValue(got testbed.Reply, want entry) bool {
	return got.Type == '$' && got.Null == (want.value == 0) && (got.Null || got.Int() == want.value)
}

func integer(b bool) int64 {
	if b {
		return 1
	}
	return 0
}

// explains does what one thread would do with the operation, and reports whether that gives
// its reply. So do the methods below, each for some commands.
func (t *transaction) explains() bool {
	switch r := t.refuses(t.command); {
	case t.verb() == "HANGUP":
		return t.killed
	case t.lost && t.killed:
		return true // it never ran
	case t.client == victim && t.killed:
		return false
	case r != nil:
		return is(t.reply, r.plain)
	case t.queued:
		return is(t.reply, "+QUEUED")
	}
	return t.run(t.command, t.reply)
}

func (t *transaction) refuses(c command) *refusal {
	switch {
	case !isGuest(t.client):
	case t.noSet && c.verb() == "SET":
		return &commandRefusal
	case t.noB && slices.Contains(c.words, "b"):
		return &keyRefusal
	}
	return nil
}

func (t *transaction) run(c command, got testbed.Reply) bool {
	switch c.verb() {
	case "WATCH":
		return t.watch(c, got)
	case "EXEC":
		return t.exec(c, got)
	case "EVAL", "EVALSHA", "FCALL":
		return t.call(c, got)
	case "SPIN":
		return isNumber(got, 0)
	case "TIME":
		return t.time(got)
	case "DBSIZE", "INFO", "FLUSHDB", "SWAPDB":
		return t.database(c, got)
	case "SCRIPT", "FUNCTION", "PLUGIN", "ACL", "CLIENT":
		return t.administer(c, got)
	case "PUBLISH":
		return t.publish(c, got)
	case "PUBSUB":
		return is(got, fmt.Sprintf(`["x" :%d "y" :%d]`, t.subscribers(0), t.subscribers(1)))
	case "SUBSCRIBE", "UNSUBSCRIBE", "PSUBSCRIBE", "PUNSUBSCRIBE":
		return t.subscribe(c, got)
	case "GET", "MGET", "PTTL":
		return t.read(c, got)
	case "SET", "MSET", "INCR", "DEL", "PEXPIRE", "PLUGIN.SWAP":
		return t.write(c, got)
	}
	return false
}

// runAll runs the body of a script or an EXEC, whose commands are admitted one by one.
func (t *transaction) runAll(c command, got []testbed.Reply) bool {
	return slices.EqualFunc(c.body, got, func(line command, got testbed.Reply) bool {
		switch r := t.refuses(line); {
		case r == nil:
			return t.run(line, got)
		case c.verb() == "EXEC":
			return is(got, r.inExec)
		default:
			return is(got, r.inScript)
		}
	})
}

func (t *transaction) watch(c command, got testbed.Reply) bool {
	for _, key := range c.keys() {
		t.expires(t.cell(key)) // if it has already, that is no change
		t.cell(key).watchers[t.client] = true
	}
	return isOK(got)
}

func (t *transaction) exec(c command, got testbed.Reply) bool {
	for _, key := range keys {
		watched := t.cell(key)
		if watched.watchers[t.client] && !t.doomed { // or else it is refused without a look at any key
			t.expires(watched)
			t.use(watched)
		}
		watched.watchers[t.client] = false
	}
	dirty := t.dirty[t.client]
	t.dirty[t.client] = false
	switch {
	case t.doomed:
		return is(got, "-EXECABORT Transaction discarded because of previous errors.")
	case dirty:
		return is(got, "*nil")
	}
	return t.runAll(c, got.Items)
}

func (t *transaction) call(c command, got testbed.Reply) bool {
	version := t.library
	if c.verb() != "FCALL" {
		version = c.number(1)
		if c.verb() == "EVALSHA" && !t.cached[version] {
			return is(got, "-NOSCRIPT No matching script. Please use EVAL.")
		}
		t.cached[version] = true
	}
	return len(got.Items) > 0 && isNumber(got.Items[0], version) && t.runAll(c, got.Items[1:])
}

func (t *transaction) time(got testbed.Reply) bool {
	if len(got.Items) != 2 {
		return false
	}
	now := got.Items[0].Int()*1e6 + got.Items[1].Int()
	t.readClock(now, now)
	return now == t.lastTime
}

func (t *transaction) read(c command, got testbed.Reply) bool {
	switch e := t.get(c.words[1]); {
	case c.verb() == "GET":
		return isValue(got, e)
	case c.verb() == "MGET":
		return len(got.Items) == 2 && isValue(got.Items[0], e) && isValue(got.Items[1], t.get(c.words[2]))
	case e.value == 0:
		return isNumber(got, -2)
	case e.deadline == 0:
		return isNumber(got, -1)
	default:
		return got.Type == ':' && t.timeLeft(t.cell(c.words[1]), got.Int())
	}
}

func (t *transaction) write(c command, got testbed.Reply) bool {
	key := c.words[1]
	old := t.get(key)
	switch c.verb() {
	case "SET":
		return t.set(c, old, got)
	case "MSET":
		t.put(t.cell(key), entry{value: c.number(2)})
		t.put(t.cell(c.words[3]), entry{value: c.number(4)})
		return isOK(got) && t.notify(key, "set") && t.notify(c.words[3], "set")
	case "INCR":
		changed := old
		changed.value++
		t.put(t.cell(key), changed)
		return isNumber(got, changed.value) && t.notify(key, "incrby")
	case "DEL":
		t.put(t.cell(key), entry{})
		return isNumber(got, integer(old.live())) && (!old.live() || t.notify(key, "del"))
	case "PEXPIRE":
		if !old.live() {
			return isNumber(got, 0)
		}
		t.put(t.cell(key), expiringIn(old.value, c.number(2)))
		return isNumber(got, 1) && t.notify(key, "expire")
	}
	t.put(t.cell(key), entry{value: c.number(2)})
	return len(got.Items) == 2 && isNumber(got.Items[0], t.plugin) && isValue(got.Items[1], old) && t.notify(key, "set")
}

func (t *transaction) set(c command, old entry, got testbed.Reply) bool {
	if slices.Contains(c.words, "NX") && old.live() {
		return isValue(got, entry{})
	}
	key, e := c.words[1], entry{value: c.number(2)}
	if i := slices.Index(c.words, "PXAT"); i > 0 {
		e.deadline = c.number(i + 1)
	} else if i := slices.Index(c.words, "PX"); i > 0 {
		e = expiringIn(e.value, c.number(i+1))
	}
	t.put(t.cell(key), e)
	if !t.notify(key, "set") || e.deadline != 0 && !t.notify(key, "expire") {
		return false
	}
	if slices.Contains(c.words, "GET") {
		return isValue(got, old)
	}
	return isOK(got)
}

// info reads INFO keyspace, but for avg_ttl, which is an estimate.
func (t *transaction) info(got testbed.Reply) bool {
	rest, fits := strings.CutPrefix(got.Text, "# Keyspace\r\n")
	for db := 0; fits && db < len(t.cells); db++ {
		if all, volatile := t.count(db); all > 0 {
			fits = strings.HasPrefix(rest, fmt.Sprintf("db%d:keys=%d,expires=%d,", db, all, volatile))
			_, rest, _ = strings.Cut(rest, "\r\n")
		}
	}
	return fits && rest == ""
}

func (t *transaction) database(c command, got testbed.Reply) bool {
	switch c.verb() {
	case "DBSIZE":
		all, _ := t.count(databaseOf(t.client))
		return isNumber(got, all)
	case "INFO":
		return t.info(got)
	case "FLUSHDB":
		for _, key := range keys {
			t.put(t.cell(key), entry{})
		}
	case "SWAPDB":
		for i := range keys {
			first, second := &t.cells[0][i], &t.cells[1][i]
			t.expires(first) // a key that comes in expired breaks no WATCH
			t.expires(second)
			moved := first.entry
			t.put(first, second.entry)
			t.put(second, moved)
		}
	}
	return isOK(got)
}

func (t *transaction) administer(c command, got testbed.Reply) bool {
	switch c.verb() + " " + c.words[1] {
	case "SCRIPT LOAD":
		t.cached[c.number(2)] = true
		return got.Text == sha(c.words[2])
	case "SCRIPT EXISTS":
		return is(got, fmt.Sprintf("[:%d :%d]", integer(t.cached[0]), integer(t.cached[1])))
	case "SCRIPT FLUSH":
		clear(t.cached[:])
	case "FUNCTION LOAD":
		t.library = c.number(3)
		return is(got, `"library"`)
	case "PLUGIN LOAD":
		t.plugin = c.number(3)
		return is(got, `"plugin"`)
	case "CLIENT KILL":
		found := !t.killed
		t.killed = true
		return isNumber(got, integer(found))
	case "ACL SETUSER":
		t.noSet, t.noB = slices.Contains(c.words, "-set"), !slices.Contains(c.words, "~b")
	}
	return isOK(got)
}

func (t *transaction) publish(c command, got testbed.Reply) bool {
	receivers, delivered := t.deliver(c.words[1], c.words[2])
	return delivered && isNumber(got, receivers)
}

// notify delivers a keyspace notification, if the round has them.
func (t *transaction) notify(key, event string) bool {
	if t.features&notifications == 0 {
		return true
	}
	_, delivered := t.deliver("__keyspace@"+strconv.Itoa(databaseOf(t.client))+"__:"+key, event)
	return delivered
}

// deliver expects a message to be the next that each subscriber got.
func (t *transaction) deliver(channel, text string) (receivers int64, delivered bool) {
	for client := range t.subscribed {
		for i, topic := range topics {
			if !t.subscribed[client][i] || topic != channel && topic != "*" {
				continue
			}
			rest := t.history[client].messages[t.delivered[client]:]
			if len(rest) == 0 || rest[0] != message(topic, channel, text) {
				return 0, false
			}
			t.delivered[client]++
			receivers++
		}
	}
	return receivers, true
}

// message names one by the subscription that brought it, its channel if that is another, and its text.
func message(topic, channel, text string) string {
	if topic != channel {
		topic += channel
	}
	return topic + ":" + text
}

func (t *transaction) subscribers(topic int) (n int64) {
	for _, own := range t.subscribed {
		n += integer(own[topic])
	}
	return n
}

// subscribe expects the confirmation to follow just those messages that were published before.
func (t *transaction) subscribe(c command, got testbed.Reply) bool {
	own, n := &t.subscribed[t.client], int64(0)
	own[slices.Index(topics[:], c.words[1])] = !strings.Contains(c.verb(), "UN")
	for _, on := range own {
		n += integer(on)
	}
	return int(t.delivered[t.client]) == t.heard && is(got, fmt.Sprintf("[%q %q :%d]", strings.ToLower(c.verb()), c.words[1], n))
}
