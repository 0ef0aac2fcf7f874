// node-redis, with its pipelines and transactions, against the URL given.
"use strict";

const assert = require("node:assert/strict");
const { createClient, WatchError } = require("redis");

async function main() {
  const client = createClient({ url: process.argv[2], name: "check" });
  const other = client.duplicate();
  await Promise.all([client.connect(), other.connect()]);
  await client.flushAll();

  assert.equal(await client.set("a", "1", { EX: 1000, NX: true }), "OK");
  assert.equal(await client.set("a", "2", { NX: true }), null);

  const numbers = Array.from({ length: 500 }, (_, index) => index + 1);
  assert.deepEqual(await Promise.all(numbers.map(() => client.incr("count"))), numbers);

  await Promise.all(numbers.map((number) => client.set(`{one}${number}`, "")));
  const found = new Set();
  for await (const key of client.scanIterator({ MATCH: "{one}*" })) found.add(key);
  assert.equal(found.size, numbers.length);

  assert.deepEqual(await client.multi().set("{t}a", "1").incr("{t}a").exec(), ["OK", 2]);
  await client.watch("{t}b");
  await other.set("{t}b", "1");
  await other.del("{t}b");
  await assert.rejects(client.multi().set("{t}b", "2").exec(), WatchError);

  await Promise.all([client.quit(), other.quit()]);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
