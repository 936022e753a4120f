"""Tests of redis-py against the server whose host and port are the arguments."""

import sys
import unittest
from concurrent.futures import ThreadPoolExecutor

import redis


class RedisPyTest(unittest.TestCase):
    def setUp(self):
        self.client = redis.Redis(host=sys.argv[1], port=int(sys.argv[2]))
        self.addCleanup(self.client.close)
        self.client.flushall()

    def test_lock_has_one_holder(self):
        def add_one(_):
            with self.client.lock("lock", timeout=3600, sleep=0.002):
                self.client.set("n", int(self.client.get("n") or 0) + 1)

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(add_one, range(40)))
        self.assertEqual(self.client.mget("n", "lock"), [b"40", None])

    def test_only_the_owner_extends_or_releases_a_lock(self):
        lock = self.client.lock("lock", timeout=1000)
        self.assertTrue(lock.acquire())
        self.assertFalse(self.client.lock("lock").acquire(blocking=False))
        lock.extend(1000)
        self.assertGreater(self.client.ttl("lock"), 1000)
        self.client.set("lock", "another owner")
        self.assertRaises(redis.exceptions.LockNotOwnedError, lock.release)

    def test_pipeline_keeps_errors_in_their_place(self):
        for transaction in (False, True):
            pipe = self.client.pipeline(transaction=transaction)
            pipe.set("k", 1).lpush("k", "a").incr("k")
            done, refused, count = pipe.execute(raise_on_error=False)
            self.assertEqual((done, count), (True, 2))
            self.assertIn("WRONGTYPE", str(refused))

    def test_watch_sees_a_change(self):
        with self.client.pipeline() as pipe:
            pipe.watch("k")
            self.client.set("k", "theirs")
            pipe.multi()
            pipe.set("k", "mine")
            self.assertRaises(redis.WatchError, pipe.execute)
        self.assertEqual(self.client.get("k"), b"theirs")

    def test_registered_script_outlives_a_flush(self):
        add = self.client.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
        self.assertEqual(add(keys=["n"], args=[2]), 2)
        self.client.script_flush()
        self.assertEqual(add(keys=["n"], args=[3]), 5)
        self.client.script_flush()
        pipe = self.client.pipeline()
        add(keys=["n"], args=[4], client=pipe)
        self.assertEqual(pipe.execute(), [9])

    def test_descriptions_parse(self):
        self.client.config_set("slowlog-log-slower-than", 0)
        self.client.set("k", "v")
        self.assertEqual(self.client.slowlog_get(1)[0]["command"], b"SET k v")
        self.assertEqual(self.client.info()["db0"]["keys"], 1)
        self.assertEqual(self.client.command()["get"]["arity"], 2)
        self.assertEqual(self.client.client_info()["cmd"], "client|info")
        self.assertEqual(self.client.memory_stats()["keys.count"], 1)


if __name__ == "__main__":
    unittest.main(argv=sys.argv[:1])
