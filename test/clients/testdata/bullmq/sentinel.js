// Writes through a sentinel with ioredis, has it fail over, and expects the write on the new primary.
import assert from "node:assert/strict";
import Redis from "ioredis";

const [host, port] = process.argv.slice(2);
const sentinel = new Redis(Number(port), host);
const primary = new Redis({ sentinels: [{ host, port: Number(port) }], name: "main" });
primary.on("error", () => {}); // it is dismissed, and connects again

await primary.set("node", "kept");
const ready = new Promise((resolve) => primary.once("ready", resolve));
const first = primary.stream.remoteAddress;
await sentinel.call("SENTINEL", "FAILOVER", "main");
await ready;
assert.equal(await primary.append("node", "!"), 5);
assert.notEqual(primary.stream.remoteAddress, first);
console.log("followed to", primary.stream.remoteAddress);
primary.disconnect();
sentinel.disconnect();
