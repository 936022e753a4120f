"""Writes through a sentinel, has it fail over, and expects the write on the new primary."""
import sys
import time

from redis.exceptions import ConnectionError, ReadOnlyError
from redis.sentinel import Sentinel

host, port = sys.argv[1], int(sys.argv[2])
sentinel = Sentinel([(host, port)], min_other_sentinels=2)
first = sentinel.discover_master("main")
assert len(sentinel.discover_slaves("main")) == 2
primary = sentinel.master_for("main")
assert primary.set("python", "kept")
sentinel.sentinels[0].execute_command("SENTINEL FAILOVER", "main")
while sentinel.discover_master("main") == first:
    time.sleep(0.01)
while True:
    try:
        assert primary.append("python", "!") == 5
        break
    except (ConnectionError, ReadOnlyError):
        time.sleep(0.01)
print("followed to", sentinel.discover_master("main")[0])
