import { generateKeyPair } from "headrace";
import { expect, test } from "vitest";
import { eventually, startBroker } from "../support/brokers";

export function testApps(loaded, version) {
  const { nest, rx, appOptions, moduleOf, closing, start, serve, clientOf, all } = loaded;
  const { Controller, EventPattern, MessagePattern, Payload, Ctx, Inject, Transport } = nest;
  const { ClientsModule, HeadraceClient, HeadraceServer, NestFactory } = nest;

  function answering(reply) {
    @Controller()
    class Answering {
      @MessagePattern("who") who() {
        return reply;
      }
    }
    return Answering;
  }

  test("guards, pipes, interceptors and filters apply", async () => {
    @Controller()
    class Enhanced {
      @nest.UseGuards({ canActivate: (host) => host.switchToRpc().getData() !== "0" })
      @nest.UseInterceptors({ intercept: (_, next) => next.handle().pipe(rx.map((n) => ({ n }))) })
      @nest.UseFilters({ catch: (error) => rx.throwError(() => `filtered: ${error.message}`) })
      @MessagePattern("next")
      next(@Payload(new nest.ParseIntPipe()) number) {
        return number + 1;
      }
    }
    const { bus } = await start(Enhanced);
    expect(await all(bus.send("next", "1"))).toEqual([{ n: 2 }]);
    await expect(all(bus.send("next", "0"))).rejects.toBe("filtered: Forbidden resource");
    await expect(all(bus.send("next", "x"))).rejects.toMatch(/^filtered: Validation failed/);
  });

  test("a request-scoped controller is made for each message", async () => {
    const seen = [];
    @Controller({ scope: nest.Scope.REQUEST })
    class Scoped {
      @Inject(nest.CONTEXT) request;
      @MessagePattern("scoped") scoped() {
        return [this.request.data, this.request.getContext().getPattern()];
      }
      @EventPattern("event") first() {
        seen.push(this.request.data);
      }
      @EventPattern("event") second(data) {
        seen.push(data);
      }
    }
    const { bus } = await start(Scoped);
    const replies = await Promise.all([1, 2].map((data) => all(bus.send("scoped", data))));
    expect(replies).toEqual([[[1, "scoped"]], [[2, "scoped"]]]);
    bus.emit("event", 3);
    await eventually(() => expect(seen).toEqual([3, 3]));
  });

  test("a hybrid app serves HTTP and two strategies, each with the handlers bound to it", async () => {
    const { url } = await startBroker();
    const SECOND = Symbol("second");
    @Controller()
    class Hybrid {
      @Inject("BUS") bus;
      @nest.Get() get() {
        return this.bus.send("redis", 1);
      }
      @MessagePattern("redis", Transport.REDIS) redis() {
        return "redis";
      }
      @MessagePattern("second", SECOND) second() {
        return "second";
      }
    }
    const useFactory = async () => ({ customClass: HeadraceClient, options: { url } });
    const imports = [ClientsModule.registerAsync([{ name: "BUS", useFactory }])];
    const module = moduleOf({ imports, controllers: [Hybrid] });
    const app = closing(await NestFactory.create(module, appOptions));
    for (const options of [{}, { prefix: "second", transportId: SECOND }]) {
      app.connectMicroservice({ strategy: new HeadraceServer({ url, ...options }) });
    }
    await app.startAllMicroservices();
    await app.listen(0, "127.0.0.1");
    const response = await fetch(await app.getUrl(), { headers: { connection: "close" } });
    expect(await response.text()).toBe("redis");
    const second = clientOf({ url, prefix: "second" });
    expect(await all(second.send("second", 1))).toEqual(["second"]);
    await expect(all(second.send("redis", 1))).rejects.toMatchObject({ code: "NO_RESPONDER" });
  });

  test("two modules may register clients of one name for different brokers", async () => {
    const imports = [];
    for (const name of ["first", "second"]) {
      const { url } = await start(answering(name));
      const clients = [{ name: "BUS", customClass: HeadraceClient, options: { url } }];
      const providers = [{ provide: name, useExisting: "BUS" }];
      imports.push(moduleOf({ imports: [ClientsModule.register(clients)], providers }));
    }
    const app = closing(
      await NestFactory.createApplicationContext(moduleOf({ imports }), appOptions),
    );
    for (const name of ["first", "second"]) {
      expect(await all(app.get(name).send("who", 1))).toEqual([name]);
    }
  });

  test("keys with the documented permissions are enough, and others are refused", async () => {
    const [server, service, caller, stranger] = [1, 2, 3, 4].map(() => generateKeyPair());
    const clients = [
      { publicKey: service.publicKey, subscribe: ["nestjs.*"], send: ["nestjs.queue.billing*"] },
      {
        publicKey: caller.publicKey,
        subscribe: ["nestjs.wildcards"],
        send: ["nestjs.request.*", "nestjs.event.*"],
      },
    ];
    const { url } = await startBroker("tcp", {
      security: { secretKey: server.secretKey, clients },
    });
    const as = (keys) => ({ url, security: { serverKey: server.publicKey, ...keys } });
    const seen = [];
    @Controller()
    class Guarded {
      @MessagePattern(["who", "any.*"]) who(data) {
        return seen.push(data);
      }
    }
    await serve(Guarded, { ...as(service), queue: "billing", wildcards: "nats" });
    const bus = clientOf(as(caller));
    expect(await all(bus.send("who", "a"))).toEqual([1]);
    expect(await all(bus.send("any.one", "b"))).toEqual([2]);
    bus.emit("who", "c");
    await eventually(() => expect(seen).toEqual(["a", "b", "c"]));
    const refused = { code: "UNAUTHORIZED" };
    await expect(all(clientOf(as(stranger)).send("who", 1))).rejects.toMatchObject(refused);
    await expect(serve(Guarded, as(caller))).rejects.toMatchObject(refused);
  });

  test("a bad option is refused by name", () => {
    expect(() => new HeadraceServer({ host: "localhost" })).toThrow(/host/);
    expect(() => new HeadraceServer({ queue: "a*" })).toThrow(/queue/);
    expect(() => new HeadraceClient({ serializer: {} })).toThrow(/serializer/);
  });

  test.runIf(version >= 11)("a tracer's hooks surround each handler", async () => {
    const seen = [];
    @Controller()
    class Traced {
      @MessagePattern("traced") traced(@Ctx() context) {
        seen.push(context.getMetadata()?.trace ?? "handler");
        return rx.of(1, 2);
      }
    }
    const { bus, strategy } = await start(Traced);
    strategy.setOnProcessingStartHook((_id, _context, done) => void (seen.push("start"), done()));
    strategy.setOnProcessingEndHook(() => seen.push("end"));
    if (version >= 12) bus.setOnDispatchHook((packet) => (packet.metadata = { trace: "id" }));
    await bus.connect();
    expect(await all(bus.send("traced", 1))).toEqual([1, 2]);
    bus.emit("traced", 1);
    const one = ["start", version >= 12 ? "id" : "handler", "end"];
    await eventually(() => expect(seen).toEqual([...one, ...one]));
  });
}
