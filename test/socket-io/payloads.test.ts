import fc from "fast-check";
import { createAdapter } from "headrace/socket.io";
import { expect, test } from "vitest";
import { eventually, startBroker } from "../support/brokers";
import { expectError } from "../support/messages";
import { heardBy, startCluster } from "../support/socket-io";

class Point {
  x = 1;
  missing = undefined;
  bytes = Buffer.of(1);
}

const PAYLOADS = [
  undefined,
  { missing: undefined, method() {}, list: [undefined, NaN, -0, Infinity, Symbol("s")] },
  new Array(2),
  new Point(),
  { toJSON: () => "converted" },
  { toJSON: () => ({ bytes: Buffer.of(3) }) },
  { bytes: Buffer.of(3), toJSON: () => "hidden" },
  [new Date(0), new Date(NaN), new URL("http://localhost/")],
  [new (class extends Date {})(1), Object.assign(new Date(2), { zone: "UTC" }), new Date(-8.64e15)],
  [new Map([[1, 2]]), new Set([1]), new Error("e"), /x/],
  Buffer.alloc(0),
  Buffer.from(new SharedArrayBuffer(2)),
  Buffer.alloc(70_000, 7),
  Uint8Array.of(1, 2, 3).buffer,
  { deep: [Float64Array.of(1.5, 2.5).subarray(1), new DataView(new ArrayBuffer(4), 1, 2)] },
  ["half \ud83d", `\ufeff${"x".repeat(100)}`, { "\ud83d": Buffer.of(1) }],
  JSON.parse('{"__proto__": {"polluted": true}, "constructor": null}'),
  Object.assign(Object.create(null), { bytes: Buffer.of(1) }),
  JSON.parse(`${"[".repeat(250)}${"]".repeat(250)}`),
];

test("remote clients see what a local client sees", async () => {
  const { io, servers, visitors } = await startCluster();
  const anything = fc.anything({
    withDate: true,
    withMap: true,
    withSet: true,
    withTypedArray: true,
    withNullPrototype: true,
    withSparseArray: true,
  });
  const payloads = [...PAYLOADS, ...fc.sample(anything, { seed: 1, numRuns: 300 })];
  for (const payload of payloads) io.emit("value", payload);
  const [local, ...remote] = await heardBy(visitors, io);
  expect(local).toHaveLength(payloads.length);
  expect(local[3]).toEqual(["value", { x: 1, bytes: Buffer.of(1) }]);
  expect(remote).toEqual([local, local]);
  expect(servers.flatMap(({ errors }) => errors)).toEqual([]);
});

test("connection state recovery adds nothing to a remote client's arguments", async () => {
  const { io, visitors } = await startCluster({ connectionStateRecovery: {} });
  io.emit("value", 1);
  expect(await heardBy(visitors, io)).toEqual(visitors.map(() => [["value", 1]]));
});

test("a broadcast that cannot be encoded throws, and reaches nobody", async () => {
  const { io, visitors } = await startCluster();
  const cycle: unknown[] = [];
  cycle.push(cycle);
  await expectError(() => io.emit("value", 1n), "INVALID_BODY", "BigInt");
  await expectError(() => io.to("nobody").emit("value", cycle), "INVALID_BODY");
  expect(await heardBy(visitors, io)).toEqual([[], [], []]);
});

test("what cannot be sent is reported, and local clients still get it", async () => {
  const { io, servers, visitors } = await startCluster({}, { maxMessageBytes: 1000 });
  io.emit("large", "x".repeat(1000));
  io.serverSideEmit("value", 1n);
  await expectError(io.serverSideEmitWithAck("value", 1n), "INVALID_BODY", "BigInt");
  expect((await heardBy(visitors, io)).map(({ length }) => length)).toEqual([1, 0, 0]);
  const codes = servers[0].errors.map(({ code }) => code);
  expect(codes.sort()).toEqual(["INVALID_BODY", "INVALID_BODY", "MESSAGE_TOO_LARGE"]);
});

test("a stray message or a listener that throws is reported, and the server goes on", async () => {
  const { io, servers, visitors } = await startCluster();
  servers[1].io.on("boom", () => {
    throw new Error("from the listener");
  });
  await servers[0].client.groupSend("socket.io#/", "stray");
  io.serverSideEmit("boom");
  await heardBy(visitors, io);
  await eventually(() =>
    expect(servers[1].errors).toMatchObject([
      { code: "INVALID_BODY" },
      { message: "from the listener" },
    ]),
  );
});

test("bad arguments are refused by name", async () => {
  const client = await (await startBroker()).client();
  const create = createAdapter as (...args: unknown[]) => unknown;
  await expectError(() => create(Promise.resolve(client)), "INVALID_OPTION", "await connect()");
  await expectError(
    () => create(client, { requestTimeout: 1 }),
    "INVALID_OPTION",
    "requestsTimeout",
  );
  for (const key of ["", "a*", "a!", "a#", "k".repeat(129)]) {
    await expectError(() => create(client, { key }), "INVALID_OPTION", "key");
  }
});
