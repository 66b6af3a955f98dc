// Usage: workload.js ioredis PORT
// The rounds of workload.py.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import Redis from "ioredis";

const TAGS = 97;
const ROUNDS = 100_000;
const PAUSE_MS = 5;

const [name, port] = process.argv.slice(2);
const report = (error) => console.log(`error: ${error}`);
const client = new Redis.Cluster([{ host: "127.0.0.1", port: Number(port) }]).on("error", report);
client.defineCommand("addToBoth", {
  numberOfKeys: 2,
  lua: "redis.call('INCR', KEYS[1]) return redis.call('INCR', KEYS[2])",
});

async function round(number) {
  const visit = Math.floor(number / TAGS);
  const [a, b, c, d, e, f] = [..."abcdef"].map((letter) => `{${name}:${number % TAGS}}${letter}`);
  assert.deepEqual((await client.mget(a, b)).map(Number), [visit, visit]);
  await client.mset(a, visit + 1, b, visit + 1);
  assert.deepEqual(await client.multi().incr(c).incr(d).exec(), [[null, visit + 1], [null, visit + 1]]);
  assert.equal(await client.addToBoth(e, f), visit + 1);
  console.log(String(number));
}

for (let number = 0; number < ROUNDS && !existsSync("stop"); number++) {
  await round(number).catch(report);
  await sleep(PAUSE_MS);
}
process.exit(0);
