// Tests of BullMQ against the server whose host and port are the arguments.

import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";

import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";

const connection = { host: process.argv[2], port: Number(process.argv[3]) };
assert.ok(connection.host && connection.port, "usage: jobs.test.js host port");

// open returns a queue with its events, and a function that starts a worker.
async function open(t, name) {
  const queue = new Queue(name, { connection });
  const events = new QueueEvents(name, { connection, lastEventId: "0-0" });
  t.after(() => Promise.all([queue.close(), events.close()]));
  await events.waitUntilReady();
  const work = (process) => {
    const worker = new Worker(name, process, { connection });
    t.after(() => worker.close());
    return worker;
  };
  return { queue, events, work };
}

test("a delayed job waits, and then wakes its worker", async (t) => {
  const { queue, events, work } = await open(t, "delayed");
  const distant = await queue.add("distant", {}, { delay: 3_600_000 });
  await once(work(async () => Date.now()), "drained");
  const job = await queue.add("soon", {}, { delay: 300 });
  assert.ok((await job.waitUntilFinished(events)) >= job.timestamp + 300);
  assert.equal(await distant.getState(), "delayed");
});

test("jobs run by priority, and then in order", async (t) => {
  const { queue, events, work } = await open(t, "prioritised");
  // The lowest priority makes a score of 16 digits, whose last is the order.
  const priorities = { e: 2_097_151, b: 5, d: 2_097_151, a: 1, c: 5 };
  const jobs = await queue.addBulk(Object.entries(priorities).map(([name, priority]) => ({ name, opts: { priority } })));
  const order = [];
  work(async (job) => void order.push(job.name));
  await Promise.all(jobs.map((job) => job.waitUntilFinished(events)));
  assert.deepEqual(order, ["a", "b", "c", "e", "d"]);
});

test("a job is retried until it succeeds or has no attempts left", async (t) => {
  const { queue, events, work } = await open(t, "retried");
  work(async (job) => {
    if (job.attemptsMade < job.data.failures) throw new Error("not yet");
    return { attempts: job.attemptsMade + 1 };
  });
  const options = { attempts: 3, backoff: { type: "exponential", delay: 20 } };
  const flaky = await queue.add("flaky", { failures: 2 }, options);
  const broken = await queue.add("broken", { failures: 3 }, options);
  assert.deepEqual(await flaky.waitUntilFinished(events), { attempts: 3 });
  await assert.rejects(broken.waitUntilFinished(events), /not yet/);
  assert.deepEqual(await queue.getJobCounts("completed", "failed", "delayed"), { completed: 1, failed: 1, delayed: 0 });
});

test("a parent runs after its children, which rival workers run once each", async (t) => {
  const { events, work } = await open(t, "flow");
  const flows = new FlowProducer({ connection });
  t.after(() => flows.close());
  let runs = 0;
  for (let i = 0; i < 3; i++) {
    work(async (job) => {
      runs++;
      return Object.values(await job.getChildrenValues()).reduce((a, b) => a + b, job.data.n);
    });
  }
  const children = Array.from({ length: 30 }, (_, n) => ({ name: "child", queueName: "flow", data: { n } }));
  const { job } = await flows.add({ name: "parent", queueName: "flow", data: { n: 0 }, children });
  assert.equal(await job.waitUntilFinished(events), 435);
  assert.equal(runs, 31);
});
