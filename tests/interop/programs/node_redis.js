// Usage: node_redis.js single|cluster URL
import assert from "node:assert/strict";
import { createClient, createCluster } from "redis";

const [mode, url] = process.argv.slice(2);

for (const RESP of [2, 3]) {
  const connect = () =>
    (mode === "cluster" ? createCluster({ RESP, rootNodes: [{ url }] }) : createClient({ RESP, url })).connect();
  const [client, listener] = [await connect(), await connect()];

  const keys = Array.from({ length: 100 }, (_, number) => `node-redis:${number}`);
  await Promise.all(keys.map((key) => client.set(key, key)));
  assert.deepEqual(await Promise.all(keys.map((key) => client.get(key))), keys);

  const ranking = `node-redis:ranking${RESP}`;
  const member = { value: "m", score: 1.5 };
  const replies = await client.multi().zAdd(ranking, member).zRangeWithScores(ranking, 0, -1).exec();
  assert.deepEqual(replies, [1, [member]]);

  let deliver;
  const message = new Promise((resolve) => (deliver = resolve));
  await listener.sSubscribe("node-redis", deliver);
  await client.sPublish("node-redis", "hello");
  assert.equal(await message, "hello");

  await Promise.all([client.close(), listener.close()]);
}
console.log("done");
