// Usage: ioredis.js single|cluster URL
import assert from "node:assert/strict";
import { once } from "node:events";
import Redis from "ioredis";

const [mode, url] = process.argv.slice(2);
const connect = () => (mode === "cluster" ? new Redis.Cluster([url]) : new Redis(url));
const [client, listener] = [connect(), connect()];

const keys = Array.from({ length: 100 }, (_, number) => `ioredis:${number}`);
await Promise.all(keys.map((key) => client.set(key, key)));
assert.deepEqual(await Promise.all(keys.map((key) => client.get(key))), keys);

const replies = await client.multi().hset("{io}h", "f", "v").hgetall("{io}h").incr("{io}h").exec();
assert.deepEqual(replies[1], [null, { f: "v" }]);
assert.match(replies[2][0].message, /^WRONGTYPE/);

client.defineCommand("addTo", { numberOfKeys: 1, lua: "return redis.call('INCRBY', KEYS[1], ARGV[1])" });
assert.deepEqual([await client.addTo("{io}n", 2), await client.addTo("{io}n", 3)], [2, 5]);

await listener.subscribe("ioredis");
const message = once(listener, "message");
await client.publish("ioredis", "hello");
assert.deepEqual(await message, ["ioredis", "hello"]);

await Promise.all([client.quit(), listener.quit()]);
console.log("done");
