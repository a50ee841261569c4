// Compiled, and never run.
import { Broker, type Client, connect, type HeadraceError } from "headrace";
import { expectTypeOf } from "vitest";

interface Channels {
  jobs: { id: number };
  frames: Uint8Array;
  "prices.gold": number;
  "prices.note": string;
  [room: `room.${string}`]: { text: string };
  add: (terms: [number, number]) => number;
  now: () => Promise<Date>;
  search: (query: string) => AsyncIterable<{ title: string }>;
}

const client = await connect<Channels>();
expectTypeOf(await (await Broker.start()).connect<Channels>()).toEqualTypeOf<Client<Channels>>();

await client.send("jobs", { id: 1 }, { wait: true });
client.post("frames", Buffer.alloc(1));
await client.groupSend(`room.${client.id}`, { text: "hello" });
// @ts-expect-error an unknown name
await client.send("job", { id: 1 });
// @ts-expect-error a name that could be anything
await client.send(client.id, { id: 1 });
// @ts-expect-error another channel's body
client.post("jobs", new Uint8Array(1));
// @ts-expect-error a field of the wrong type
client.groupPost("room.1", { text: 1 });
// @ts-expect-error a misspelt option
await client.send("jobs", { id: 1 }, { ttl: 1 });
// @ts-expect-error a function cannot be sent
await client.send("add", () => 1);

expectTypeOf((await client.receive("jobs")).body).toEqualTypeOf<{ id: number }>();
for await (const { body } of await client.subscribe("room.1", { ack: true })) {
  expectTypeOf(body).toEqualTypeOf<{ text: string }>();
}
await client.subscribe("frames", ({ body }) => expectTypeOf(body).toEqualTypeOf<Uint8Array>());
// @ts-expect-error only a handler has concurrency
await client.subscribe("jobs", { concurrency: 2 });
await client.subscribeBatch("jobs", (messages) =>
  expectTypeOf(messages[0]!.body).toEqualTypeOf<{ id: number }>(),
);
// @ts-expect-error only a batch has `max`
await client.subscribe("jobs", () => {}, { max: 2 });

await client.subscribeGroup("prices.*", ({ body }) =>
  expectTypeOf(body).toEqualTypeOf<number | string>(),
);
await client.subscribeGroup("room.*", ({ body }) =>
  expectTypeOf(body).toEqualTypeOf<{ text: string }>(),
);
await client.subscribeGroup("room.eu.*", ({ body }) =>
  expectTypeOf(body).toEqualTypeOf<{ text: string }>(),
);
// @ts-expect-error an unknown group
await client.subscribeGroup("price");

const inbox = client.newChannel<{ text: string }>();
await client.groupAdd("room.1", inbox);
expectTypeOf((await client.receive(inbox)).body).toEqualTypeOf<{ text: string }>();
expectTypeOf((await client.receive(client.newChannel())).body).toBeAny();
await client.send("worker!1", "anything");
// @ts-expect-error not this inbox's body
await client.send(inbox, 1);

await client.respond("add", ([a, b]) => a + b);
await client.respond("now", async () => new Date());
await client.respond("search", async function* (query) {
  yield { title: query };
});
expectTypeOf(await client.request("add", [1, 2])).toEqualTypeOf<number>();
expectTypeOf(await client.request("now", undefined)).toEqualTypeOf<Date>();
for await (const part of client.requestStream("search", "tin")) {
  expectTypeOf(part).toEqualTypeOf<{ title: string }>();
}
// @ts-expect-error a reply of the wrong type
await client.respond("add", () => "three");
// @ts-expect-error a request of the wrong type
await client.request("add", [1]);

client.on("disconnect", (cause) => expectTypeOf(cause).toEqualTypeOf<HeadraceError>());
// @ts-expect-error an unknown event
client.on("error", () => {});

const untyped = await connect();
await untyped.send(untyped.id, { any: "thing" });
await untyped.respond("add", ([a, b]) => a + b);
await untyped.subscribeGroup("prices.*", ({ body }) => expectTypeOf(body).toBeAny());
expectTypeOf((await untyped.receive("jobs")).body).toBeAny();
expectTypeOf(await untyped.request("add", [1, 2])).toBeAny();
expectTypeOf((await untyped.receive(untyped.newChannel<number>())).body).toEqualTypeOf<number>();

expectTypeOf((await client.send("jobs", { id: 1 }, { key: "1" })).duplicate).toBeBoolean();
expectTypeOf(await client.send("jobs", { id: 1 }, { delayMs: 5 })).toBeVoid();
expectTypeOf((await client.peek("jobs")).messages[0]!.body).toEqualTypeOf<{ id: number }>();
expectTypeOf((await client.receive("jobs.failed")).body).toEqualTypeOf<{ id: number }>();
expectTypeOf(await client.redrive("jobs.failed", { to: "jobs" })).toBeNumber();
// @ts-expect-error an unknown target
await client.redrive("jobs.failed", { to: "job" });
// @ts-expect-error a keyed body of the wrong type
await client.send("jobs", { id: "1" }, { key: "1" });
// @ts-expect-error groups have no delay
await client.groupSend("prices.gold", 1, { delayMs: 5 });
