// Usage: counter.js CLIENT KEY PORT...
// Adds to a counter through one client object, whatever errors come, until it is killed or its rounds are up.
import { setTimeout as sleep } from "node:timers/promises";
import Redis from "ioredis";
import { createCluster, createSentinel } from "redis";

const ROUNDS = 3000;
const PAUSE_MS = 50;

const [name, key, ...ports] = process.argv.slice(2);
const addresses = ports.map((port) => ({ host: "127.0.0.1", port: Number(port) }));
const report = (error) => console.log(String(error));
const reporting = (client) => client.on("error", report);

const client = await {
  ioredis_cluster: () => reporting(new Redis.Cluster(addresses)),
  ioredis_sentinel: () => reporting(new Redis({ sentinels: addresses, name: "main" })),
  node_redis_cluster: () => reporting(createCluster({ rootNodes: addresses.map((socket) => ({ socket })) })).connect(),
  node_redis_sentinel: () => reporting(createSentinel({ sentinelRootNodes: addresses, name: "main" })).connect(),
}[name]();

for (let round = 0; round < ROUNDS; round++) {
  await client.incr(key).then((count) => console.log(String(count)), report);
  await sleep(PAUSE_MS);
}
process.exit(0);
