import { once } from "node:events";
import { expect, test } from "vitest";
import { eventually } from "../support/brokers";

export function testSignals({ nest, rx, logs, start, serve }) {
  const { Controller, Ctx, EventPattern, MessagePattern, HeadraceContext, UseFilters } = nest;

  /** Its handlers run until they are signalled, and note what they saw. */
  function service() {
    const [started, causes] = [[], []];
    const work = async (context) => {
      const signal = context.getSignal();
      started.push(context.getDeliveries());
      await once(signal, "abort");
      causes.push(signal.reason.cause);
      signal.throwIfAborted();
    };
    @Controller()
    class Service {
      @MessagePattern(["request", "any.*"]) request(@Ctx() context) {
        return work(context);
      }
      @EventPattern("thrown") thrown(@Ctx() context) {
        return work(context);
      }
      @UseFilters({ catch: () => rx.EMPTY })
      @EventPattern("swallowed")
      swallowed(@Ctx() context) {
        return work(context);
      }
    }
    return { Service, started, causes };
  }

  test.each(["thrown", "swallowed"])(
    "an event that gracePeriod stops comes again as the same attempt, with the reason %s",
    async (pattern) => {
      const { Service, started, causes } = service();
      const options = { queue: "q", gracePeriod: 0, wildcards: "nats" };
      const { app, bus, url, client } = await start(Service, options);
      bus.emit(pattern, 1);
      await eventually(() => expect(started).toEqual([1]));
      await app.close();
      expect(causes).toMatchObject([{ code: "CLOSED" }]);
      expect(await (await client()).stats()).toMatchObject({ consumed: 0 });
      await serve(Service, { url, ...options });
      await eventually(() => expect(started).toEqual([1, 1]));
      expect(logs).toEqual([expect.stringContaining("gave up")]);
    },
  );

  test("a purge stops a queue's running event, and nothing is logged", async () => {
    const { Service, started, causes } = service();
    const { app, bus, client } = await start(Service, { queue: "q", wildcards: "nats" });
    bus.emit("thrown", 1);
    await eventually(() => expect(started).toHaveLength(1));
    await (await client()).purge("nestjs.queue.q");
    await app.close();
    expect(causes).toMatchObject([{ message: expect.stringContaining("purged") }]);
    expect(logs).toEqual([]);
  });

  test.each(["request", "any.one"])("the caller of %s stops it by unsubscribing", async (name) => {
    const { Service, started, causes } = service();
    const { app, bus } = await start(Service, { wildcards: "nats" });
    const call = bus.send(name, 1).subscribe();
    await eventually(() => expect(started).toHaveLength(1));
    call.unsubscribe();
    await app.close();
    expect(causes).toMatchObject([{ name: "AbortError" }]);
    expect(logs).toEqual([]);
  });

  test("a context makes its signal at the first use, and needs no source", () => {
    const args = ["pattern", undefined, 1];
    let reads = 0;
    const context = new HeadraceContext(args, {
      get signal() {
        reads++;
        return AbortSignal.abort();
      },
    });
    expect([context.getArgs(), reads]).toEqual([args, 0]);
    expect(context.getSignal()).toBe(context.getSignal());
    expect([context.getSignal().aborted, reads]).toEqual([true, 1]);
    expect(new HeadraceContext(args).getSignal().aborted).toBe(false);
  });
}
