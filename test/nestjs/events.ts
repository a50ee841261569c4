import { expect, test } from "vitest";
import { eventually, startBroker } from "../support/brokers";
import { newDataDir } from "../support/durability";
import { gate, range, statsReach } from "../support/messages";

export function testEvents({ nest, rx, logs, start, serve, clientOf, all }) {
  const { Controller, EventPattern, MessagePattern, Payload, Ctx, RpcException } = nest;

  /** A controller, and the array that it fills. */
  function recorder(pattern = "event") {
    const seen = [];
    @Controller()
    class Recorder {
      @EventPattern(pattern) record(data) {
        seen.push(data);
      }
    }
    return [Recorder, seen];
  }
  const reaches = (actual, expected) => eventually(() => expect(actual).toEqual(expected));

  test("each server without a queue gets every event, and each queue gets it once", async () => {
    const { url, broker } = await startBroker();
    const lists = [];
    for (const queue of [undefined, undefined, "audit", "billing", "billing"]) {
      const [Recorder, seen] = recorder();
      await serve(Recorder, { url, queue });
      lists.push(seen);
    }
    const [Other, elsewhere] = recorder();
    await serve(Other, { url, prefix: "other" });
    const bus = clientOf({ url });
    for (const number of range(500)) bus.emit("event", number);
    await statsReach(broker, { consumed: 2000, accepted: 2000 });
    expect(lists.slice(0, 3)).toEqual([range(500), range(500), range(500)]);
    expect([...lists[3], ...lists[4]].sort((a, b) => a - b)).toEqual(range(500));
    expect(Math.min(lists[3].length, lists[4].length)).toBeGreaterThan(0);
    expect(elsewhere).toEqual([]);
  });

  test("all of an event's handlers run, and a failure is logged and not repeated", async () => {
    const seen = [];
    @Controller()
    class Several {
      @EventPattern("event") first(data) {
        seen.push(`first ${data}`);
        throw new RpcException("broken");
      }
      @MessagePattern("event") request() {
        return "answer";
      }
      @EventPattern("event") second(data) {
        return rx.defer(async () => seen.push(`second ${data}`));
      }
      @MessagePattern("request") alone(data) {
        seen.push(`alone ${data}`);
      }
    }
    const { bus } = await start(Several);
    bus.emit("event", 1);
    await reaches(logs, [expect.stringMatching(/broken.*nestjs\.event\.event/)]);
    expect(await all(bus.send("event", 2))).toEqual(["answer"]);
    bus.emit("request", 3);
    await reaches(seen, ["first 1", "second 1", "alone 3"]);
  });

  test.each([
    ["throws", () => JSON.parse("{")],
    ["rejects", () => Promise.reject(new RpcException("no"))],
    [
      "returns an observable that fails",
      () =>
        rx.concat(
          rx.of(1),
          rx.throwError(() => "no"),
        ),
    ],
  ])("with a queue, an event is tried again if its handler %s", async (_, fail) => {
    const attempts = [];
    @Controller()
    class Flaky {
      @EventPattern("event") flaky(@Ctx() context) {
        if (attempts.push(context.getDeliveries()) < 3) return fail();
      }
    }
    const { bus, broker } = await start(Flaky, { queue: "billing" });
    bus.emit("event", 1);
    await statsReach(broker, { consumed: 1 });
    expect(attempts).toEqual([1, 2, 3]);
  });

  test("a retry waits for the event's other handlers, and leaves out those of another queue", async () => {
    const slow = gate();
    const seen = [];
    @Controller()
    class Several {
      @EventPattern("event") quick() {
        return rx.EMPTY;
      }
      @EventPattern("event") failing(@Ctx() context) {
        if (context.getDeliveries() === 1) throw new RpcException("no");
      }
      @EventPattern("event") async slow() {
        seen.push("start");
        await slow.opened;
        seen.push("end");
      }
      @EventPattern("event", { queue: "audit" }) audit() {
        audits++;
      }
    }
    let audits = 0;
    const { bus, broker } = await start(Several, { queue: "billing" });
    bus.emit("event", 1);
    await statsReach(broker, { consumed: 1, inFlight: 1 });
    slow.open();
    await statsReach(broker, { consumed: 2 });
    expect([seen, audits]).toEqual([["start", "end", "start", "end"], 1]);
  });

  test("a poison event becomes a dead letter, holds up no other, and can be redriven", async () => {
    const seen = [];
    let isFixed = false;
    @Controller()
    class Picky {
      @EventPattern("event") handle(data) {
        if (data === "poison" && !isFixed) throw new RpcException("cannot bill");
        seen.push(data);
      }
    }
    const channels = [{ match: "nestjs.queue.billing", maxDeliveries: 2, backoff: false }];
    const options = { queue: "billing", concurrency: 1 };
    const { bus, client } = await start(Picky, options, { dataDir: newDataDir(), channels });
    for (const data of ["poison", "good"]) bus.emit("event", data);
    const admin = await client();
    await eventually(async () =>
      expect((await admin.peek("nestjs.queue.billing.failed")).messages).toMatchObject([
        { body: { data: "poison" }, failure: { error: "cannot bill", deliveries: 2 } },
      ]),
    );
    await reaches(seen, ["good"]);
    isFixed = true;
    await admin.redrive("nestjs.queue.billing.failed");
    await reaches(seen, ["good", "poison"]);
  });

  test("a durable queue keeps events while its service is down, across a restart", async () => {
    const [Recorder, seen] = recorder();
    const dataDir = newDataDir();
    const { app, bus, broker, url } = await start(Recorder, { queue: "billing" }, { dataDir });
    await app.close();
    await all(bus.emit("event", "before"));
    await broker.close();
    await startBroker("tcp", { dataDir, listen: url });
    await eventually(() => bus.unwrap().stats());
    await all(bus.emit("event", "after"));
    await serve(Recorder, { url, queue: "billing" });
    await reaches(seen, ["before", "after"]);
  });

  test("a queue's events wait for a replica that has their handler", async () => {
    const patterns = ["added", "é".repeat(300)];
    const [New, seen] = recorder(patterns);
    const { app, bus, url, broker } = await start(New, { queue: "billing" });
    await app.close();
    await serve(recorder("old")[0], { url, queue: "billing" });
    for (const number of range(20)) bus.emit(patterns[number % 2], number);
    await statsReach(broker, { consumed: 20, queued: 20 });
    await serve(New, { url, queue: "billing" });
    await eventually(() => expect(seen.toSorted((a, b) => a - b)).toEqual(range(20)));
    expect(logs).toHaveLength(2);
    expect(logs[0]).toMatch(/no handler for "nestjs.event.added".*"nestjs.queue.billing\(added\)"/);
  });

  test.each([
    ["nats", "a.*", ["a.b", "a.end"]],
    ["nats", "a.>", ["a.b", "a.b.c", "a.end"]],
    [true, "a.*", ["a.b", "a.b.c", "a.end"]],
    [true, "?.[bn]*", ["a.b", "a.b.c", "x.b"]],
  ])("with wildcards: %s, %s hears %j", async (wildcards, pattern, expected) => {
    const seen = [];
    @Controller()
    class Wild {
      @EventPattern(pattern) hear(@Payload() data, @Ctx() context) {
        seen.push(data === context.getPattern() && data);
      }
    }
    const { bus } = await start(Wild, { wildcards });
    for (const name of ["a", "ab", "a.b", "a.b.c", "x.b", "a.end"]) bus.emit(name, name);
    await reaches(seen, expected);
  });

  test("a wildcard is refused with a queue, and warned of without the option", async () => {
    const { url } = await startBroker();
    const [Wild] = recorder("a.*");
    await expect(serve(Wild, { url, wildcards: true, queue: "q" })).rejects.toThrow(/"a\.\*"/);
    await serve(Wild, { url });
    expect(logs).toEqual([expect.stringContaining("`wildcards`")]);
  });
}
