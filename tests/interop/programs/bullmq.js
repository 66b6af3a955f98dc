// Usage: bullmq.js single|cluster URL
// BullMQ is nearly all Lua, with cjson and cmsgpack, over streams and sorted sets.
import assert from "node:assert/strict";
import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";
import Redis from "ioredis";

const [mode, url] = process.argv.slice(2);
const patient = { maxRetriesPerRequest: null };
const connection = mode === "cluster" ? new Redis.Cluster([url], { redisOptions: patient }) : new Redis(url, patient);
const options = { connection, prefix: "{bull}" };

const work = {
  square: (job) => job.data.number ** 2,
  total: async (job) => Object.values(await job.getChildrenValues()).reduce((sum, part) => sum + part),
  flaky(job) {
    if (job.attemptsMade < 2) throw new Error("not yet");
    return "third time";
  },
};
const queue = new Queue("jobs", options);
const flows = new FlowProducer(options);
const events = new QueueEvents("jobs", { ...options, lastEventId: "0" });
const worker = new Worker("jobs", async (job) => work[job.name](job), { ...options, concurrency: 4 });
await events.waitUntilReady();
const result = (job) => job.waitUntilFinished(events, 100_000);

const squares = Array.from({ length: 50 }, (_, number) => ({
  name: "square",
  data: { number },
  opts: { priority: number % 3, delay: number % 2 ? 50 : 0 },
}));
const results = [];
for (const job of await queue.addBulk(squares)) results.push(await result(job));
assert.deepEqual(results, squares.map(({ data }) => data.number ** 2));

assert.equal(await result(await queue.add("flaky", {}, { attempts: 3, backoff: 20 })), "third time");
await assert.rejects(result(await queue.add("flaky", {})), /not yet/);

const children = [3, 4].map((number) => ({ name: "square", queueName: "jobs", data: { number } }));
assert.equal(await result((await flows.add({ name: "total", queueName: "jobs", children })).job), 25);
assert.deepEqual(await queue.getJobCounts("completed", "failed"), { completed: 54, failed: 1 });

await queue.upsertJobScheduler("yearly", { pattern: "0 0 1 1 *" }, { name: "square", data: { number: 1 } });
assert.equal((await queue.getJobSchedulers())[0].pattern, "0 0 1 1 *");

await worker.close();
await queue.obliterate();
assert.equal(await queue.getJobCountByTypes("completed", "failed", "delayed"), 0);
await Promise.all([events.close(), flows.close(), queue.close()]);
await connection.quit();
console.log("done");
