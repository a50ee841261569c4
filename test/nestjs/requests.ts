import { expect, test } from "vitest";
import { eventually } from "../support/brokers";
import { gate, range } from "../support/messages";

export function testRequests({ nest, rx, logs, start, serve, clientOf, all }) {
  const { Controller, MessagePattern, Payload, Ctx, RpcException } = nest;

  @Controller()
  class Echo {
    @MessagePattern("echo") echo(data) {
      return data;
    }
    @MessagePattern("stream") stream(data) {
      return rx.of(data, data);
    }
  }

  test("values arrive as they would through JSON", async () => {
    class Money {
      cents = 5;
      get dollars() {
        return this.cents / 100;
      }
    }
    const seen = [];
    const values = [
      ...[0, -0, "", false, 1.5, 2 ** 40, 2 ** 63, "\ud800", '{"a":1}', [], [undefined, NaN]],
      ...[new Date(0), new Money(), Buffer.from("a"), new Map([[1, 2]]), new Error("x")],
      ...[{ a: undefined, b: null }, { toJSON: () => "mine" }, { payload: 1, headers: [] }],
      ...[JSON.parse('{"__proto__":{"a":1}}'), { "\ud800": 1 }, { hasOwnProperty: 1 }],
      range(300).reduce((inner) => [inner], []),
    ];
    @Controller()
    class Values {
      @MessagePattern("value") value({ at, value }) {
        seen[at] = value;
        return values[at];
      }
    }
    const { bus } = await start(Values);
    for (const [at, value] of values.entries()) {
      const expected = JSON.parse(JSON.stringify(value));
      expect(await all(bus.send("value", { at, value }))).toEqual([expected]);
      expect(seen[at]).toEqual(expected);
    }
  });

  test("a reply of undefined is no value, and null is one", async () => {
    @Controller()
    class Empty {
      @MessagePattern("undefined") nothing() {}
      @MessagePattern("null") none() {
        return null;
      }
      @MessagePattern("empty") empty() {
        return rx.EMPTY;
      }
    }
    const { bus } = await start(Empty);
    expect(await all(bus.send("undefined", 1))).toEqual([]);
    expect(await all(bus.send("empty", 1))).toEqual([]);
    expect(await all(bus.send("null", 1))).toEqual([null]);
  });

  test("what cannot be sent fails, and says why", async () => {
    const { bus } = await start(Echo, {}, { maxMessageBytes: 4096 });
    const circle = {};
    circle.self = circle;
    await expect(all(bus.send("echo", undefined))).rejects.toThrow(/invalid data/);
    await expect(all(bus.emit("echo", null))).rejects.toThrow(/invalid data/);
    await expect(all(bus.send("echo", 1n))).rejects.toThrow(/BigInt/);
    await expect(all(bus.emit("echo", circle))).rejects.toThrow(/circular/);
    await expect(all(bus.send("echo", "x".repeat(5000)))).rejects.toMatchObject({
      code: "MESSAGE_TOO_LARGE",
    });
    await expect(all(bus.send("nobody", 1))).rejects.toMatchObject({
      code: "NO_RESPONDER",
      message: expect.stringContaining('@MessagePattern for "nobody"'),
    });
  });

  test("a pattern may be an object, a number, long, or hold any character", async () => {
    const long = "é".repeat(300);
    const patterns = [7, "a*", "a%2a", "a!b\n", `${long}1`, `${long}2`];
    @Controller()
    class Patterns {
      @MessagePattern([...patterns, { role: "math", cmd: "sum" }]) name(@Ctx() context) {
        return [context.getChannel(), context.getSubject()];
      }
    }
    const { bus } = await start(Patterns);
    for (const pattern of patterns) {
      expect(await all(bus.send(pattern, 1))).toEqual([[`${pattern}`, `${pattern}`]]);
    }
    const [[channel]] = await all(bus.send({ cmd: "sum", role: "math" }, 1));
    expect(JSON.parse(channel)).toEqual({ cmd: "sum", role: "math" });
    await expect(all(bus.send("ab", 1))).rejects.toMatchObject({ code: "NO_RESPONDER" });
  });

  test.each([
    ["nats", "time.*.now", "time.us.now", "time.us.east.now"],
    [true, "time.[a-u]?*", "time.us.now", "time.za"],
  ])(
    "with wildcards: %s, %s answers what has no handler of its own",
    async (wildcards, pattern, hit, miss) => {
      @Controller()
      class Times {
        @MessagePattern(pattern) any(@Payload() data, @Ctx() context) {
          return rx.of(context.getSubject(), data);
        }
        @MessagePattern("time.eu.now") exact() {
          return "exact";
        }
      }
      const { bus, app } = await start(Times, { wildcards, queue: "times" });
      expect(await all(bus.send(hit, 1))).toEqual([hit, 1]);
      expect(await all(bus.send("time.eu.now", 1))).toEqual(["exact"]);
      await expect(all(bus.send(miss, 1))).rejects.toMatchObject({ code: "NO_RESPONDER" });
      await app.close();
      await expect(all(bus.send(hit, 1))).rejects.toMatchObject({ code: "NO_RESPONDER" });
    },
  );

  test("errors arrive as Nest's own objects, after the values before them", async () => {
    @Controller()
    class Failing {
      @MessagePattern("rpc") rpc(error) {
        throw new RpcException(error);
      }
      @MessagePattern("plain") plain() {
        throw new Error("secret");
      }
      @MessagePattern("late") late() {
        return rx.concat(
          rx.of(1, 2),
          rx.throwError(() => new RpcException({ code: 3 })),
        );
      }
    }
    const { bus } = await start(Failing);
    const outcome = (pattern, data) =>
      all(bus.send(pattern, data).pipe(rx.catchError((error) => rx.of({ error }))));
    const [{ error }] = await outcome("rpc", { code: 404, fields: ["id"] });
    expect(error).toMatchObject({ code: 404, fields: ["id"] });
    expect(await outcome("rpc", "no")).toEqual([{ error: { status: "error", message: "no" } }]);
    expect(await outcome("plain", 1)).toEqual([
      { error: { status: "error", message: "Internal server error" } },
    ]);
    expect(await outcome("late", 1)).toMatchObject([1, 2, { error: { code: 3 } }]);
  });

  test("an observable's values arrive in order, and unsubscribing ends an endless one", async () => {
    const stopped = gate();
    @Controller()
    class Streams {
      @MessagePattern("range") range(count) {
        return rx.range(0, count);
      }
      @MessagePattern("endless") endless() {
        return rx.interval(1).pipe(rx.finalize(stopped.open));
      }
    }
    const { bus } = await start(Streams);
    expect(await all(bus.send("range", 1000))).toEqual(range(1000));
    expect(await all(bus.send("endless", 1).pipe(rx.take(3)))).toEqual([0, 1, 2]);
    await stopped.opened;
  });

  test("an observable that runs too far ahead of its caller fails", async () => {
    const part = "x".repeat(2 ** 21);
    @Controller()
    class Flood {
      @MessagePattern("flood") flood() {
        return rx.range(0, Infinity).pipe(rx.map(() => part));
      }
    }
    const { bus } = await start(Flood);
    await expect(all(bus.send("flood", 1).pipe(rx.ignoreElements()))).rejects.toThrow(/64 MiB/);
  });

  test("a request outlasts the client's timeout and the broker's TTL", async () => {
    @Controller()
    class Slow {
      @MessagePattern("slow") slow() {
        return rx.timer(1100);
      }
    }
    const { url } = await start(Slow, {}, { ttlMs: 100 });
    const bus = clientOf({ url, timeoutMs: 1000 });
    await eventually(() => bus.connect());
    expect(await all(bus.send("slow", 1))).toEqual([0]);
  });

  test("thousands of requests run at once, on any replica, and may call their own pattern", async () => {
    const everyone = gate();
    const replicas = new Set();
    let running = 0;
    @Controller()
    class Nested {
      @MessagePattern("nested") async nested({ depth, id }) {
        if (depth === 0) return id;
        replicas.add(this);
        if (++running === 2000) everyone.open();
        await everyone.opened;
        return bus.send("nested", { depth: 0, id });
      }
    }
    const { bus, url } = await start(Nested, { concurrency: 1 });
    await serve(Nested, { url, concurrency: 1 });
    const replies = range(2000).map((id) => all(bus.send("nested", { depth: 1, id })));
    expect((await Promise.all(replies)).flat()).toEqual(range(2000));
    expect([running, replicas.size, logs]).toEqual([2000, 2, []]);
  });

  test.each([
    ["objects", (packet) => ({ wrapped: packet }), async ({ wrapped }) => wrapped],
    [
      "bytes",
      (packet) => Buffer.from(JSON.stringify(packet)).reverse(),
      (bytes) => JSON.parse(Buffer.from(bytes).reverse()),
    ],
    [
      "NATS messages",
      (packet) => ({ data: Buffer.from(JSON.stringify(packet)) }),
      (bytes) => JSON.parse(new TextDecoder().decode(bytes)),
    ],
  ])("serializers that make %s are honoured", async (_, serialize, deserialize) => {
    const options = { serializer: { serialize }, deserializer: { deserialize } };
    const { url } = await start(Echo, options);
    const bus = clientOf({ url, ...options });
    expect(await all(bus.send("echo", { a: 1 }))).toEqual([{ a: 1 }]);
    expect(await all(bus.send("stream", "b"))).toEqual(["b", "b"]);
  });

  test("a NatsRecord's headers reach the context", async () => {
    @Controller()
    class Headers {
      @MessagePattern("headers") read(@Payload() data, @Ctx() context) {
        return [data, context.getHeaders().get("x-version")];
      }
    }
    const { headers } = await import("nats");
    const sent = headers();
    sent.set("x-version", "2");
    const { bus } = await start(Headers);
    const record = new nest.NatsRecordBuilder("data").setHeaders(sent).build();
    expect(await all(bus.send("headers", record))).toEqual([["data", "2"]]);
  });
}
