import { expect, test } from "vitest";
import { eventually, startBroker } from "../support/brokers";
import { gate, range } from "../support/messages";
import { scratchFile } from "../support/cli";

export function testLifecycle({ nest, rx, logs, start, create, serve, clientOf, all }, version) {
  const { Controller, EventPattern, MessagePattern } = nest;

  /** Its handlers wait for `finish`. */
  function service() {
    const [started, finished, finish] = [[], [], gate()];
    const work = async (data) => {
      started.push(data);
      await finish.opened;
      finished.push(data);
      return data;
    };
    @Controller()
    class Service {
      @MessagePattern("request") request(data) {
        return work(data);
      }
      @MessagePattern("ping") ping() {}
      @EventPattern("event") event(data) {
        return work(data);
      }
    }
    return { Service, started, finished, finish: finish.open };
  }

  test("without a broker, calls fail and are logged; they work once it is up", async () => {
    const url = `ipc://${scratchFile("broker.sock")}`;
    const { Service, finish } = service();
    finish();
    const hasty = clientOf({ url, timeoutMs: 50 });
    hasty.emit("event", 1);
    await expect(all(hasty.send("request", 1))).rejects.toMatchObject({ code: "UNREACHABLE" });
    expect(logs).toEqual([expect.stringContaining("No broker answered")]);
    await expect(serve(Service, { url, timeoutMs: 50 })).rejects.toThrow(/No broker answered/);

    const { app } = await create(Service, { url, timeoutMs: 60_000 });
    const listening = app.listen();
    await startBroker("tcp", { listen: url });
    await listening;
    await eventually(async () => expect(await all(hasty.send("request", 2))).toEqual([2]));
    await Promise.all([hasty.close(), app.close()]);
  });

  test.each([undefined, "billing"])(
    "with queue %s, all works again after a restart",
    async (queue) => {
      const { Service, finished, finish } = service();
      finish();
      const { app, strategy, bus, broker, url, client } = await start(Service, { queue });
      const server = version >= 11 ? app : strategy;
      const [statuses, events] = [[[], []], []];
      [server, bus].forEach((each, at) => each.status.subscribe((now) => statuses[at].push(now)));
      for (const name of ["disconnect", "reconnect", "close"])
        server.on(name, () => events.push(name));
      await bus.connect();
      await broker.close();
      await startBroker("tcp", { listen: url });
      const admin = await client();
      await eventually(async () => {
        expect(await admin.groupMembers("nestjs.event.event")).toHaveLength(1);
        expect(await all(bus.send("request", "again"))).toEqual(["again"]);
      });
      bus.emit("event", "event");
      await eventually(() => expect(finished).toContain("event"));
      expect(server.unwrap().connected).toBe(true);
      await Promise.all([app.close(), bus.close()]);
      const expected = ["connected", "reconnecting", "connected", "disconnected"];
      expect(statuses).toEqual([expected, expected]);
      expect(events).toEqual(["disconnect", "reconnect", "close"]);
    },
  );

  test("an open request fails if the broker does not come back", async () => {
    const { Service, started, finish } = service();
    const { url, broker } = await start(Service, { gracePeriod: 0 });
    const bus = clientOf({ url, timeoutMs: 300 });
    await eventually(() => bus.connect());
    const reply = all(bus.send("request", 1)).catch((error) => error.code);
    await eventually(() => expect(started).toHaveLength(1));
    await broker.close();
    expect(await reply).toBe("OUTCOME_UNKNOWN");
    finish();
  });

  test("close finishes running handlers, leaves the rest queued, and may be called twice", async () => {
    const { Service, started, finished, finish } = service();
    const { app, bus, url } = await start(Service, { queue: "billing", concurrency: 1 });
    const reply = all(bus.send("request", "asked"));
    for (const data of ["running", "waiting"]) bus.emit("event", data);
    await eventually(() => expect(started).toHaveLength(2));
    const closes = [app.close(), app.close()].map((closed) => closed.then(() => finished.length));
    await eventually(() => expect(all(bus.send("ping", 1))).rejects.toThrow(/ping/));
    finish();
    expect(await Promise.all(closes)).toEqual([2, 2]);
    expect(await reply).toEqual(["asked"]);
    await serve(Service, { url, queue: "billing" });
    await eventually(() => expect(finished.toSorted()).toEqual(["asked", "running", "waiting"]));
    expect(logs).toEqual([]);
  });

  test("past gracePeriod, close gives up and says so, and another replica gets the event", async () => {
    const stuck = service();
    @Controller()
    class Endless extends stuck.Service {
      @MessagePattern("endless") endless() {
        stuck.started.push("endless");
        return rx.NEVER;
      }
    }
    const { app, bus, url } = await start(
      Endless,
      { queue: "q", gracePeriod: 20 },
      { graceMs: 50 },
    );
    const reply = all(bus.send("endless", 1)).catch((error) => error.code);
    bus.emit("event", "event");
    await eventually(() => expect(stuck.started).toHaveLength(2));
    await app.close();
    expect(logs).toEqual([expect.stringContaining("gave up")]);
    expect(await reply).toBe("OUTCOME_UNKNOWN");
    const next = service();
    next.finish();
    await serve(next.Service, { url, queue: "q" });
    await eventually(() => expect(next.finished).toEqual(["event"]));
  });

  test("events emitted just before close arrive, connected or not, and a client can be reused", async () => {
    const { Service, finished, finish } = service();
    finish();
    const { bus } = await start(Service);
    for (const number of range(100)) bus.emit("event", number);
    await Promise.all([bus.close(), bus.close()]);
    await bus.connect();
    for (const number of range(100, 100)) bus.emit("event", number);
    await bus.close();
    await eventually(() => expect(finished).toEqual(range(200)));
    expect(logs).toEqual([]);
  });
}
