import * as fs from "node:fs";
import { join } from "node:path";
import ts from "typescript";
import { describe, expect, test } from "vitest";
import { startBroker } from "../support/brokers";
import { runNode } from "../support/processes";
import { projectFor, VERSIONS } from "./nest";

// Headrace comes first, so that it is what loads Nest.
const APP = `
  import { HeadraceClient, HeadraceContext, HeadraceServer } from "headrace/nestjs";
  import { Controller, Module } from "@nestjs/common";
  import { NestFactory } from "@nestjs/core";
  import * as micro from "@nestjs/microservices";
  import { once } from "node:events";

  const url = process.argv[2];

  @Controller()
  class Service {
    @micro.MessagePattern("ping")
    ping() {
      return "ready";
    }

    @micro.MessagePattern("work")
    async work(@micro.Ctx() context: HeadraceContext) {
      const stopping = once(process, "SIGTERM");
      console.log("working");
      await stopping;
      await new Promise((resolve) => setTimeout(resolve, 50));
      return context.getPattern();
    }
  }

  @Module({
    imports: [micro.ClientsModule.register([{ name: "BUS", customClass: HeadraceClient, options: { url } }])],
    controllers: [Service],
  })
  class App {}

  async function main() {
    const strategy = new HeadraceServer({ url });
    strategy.on("reconnect", ({ resumed }) => resumed.valueOf());
    strategy.status.subscribe((status: "connected" | "reconnecting" | "disconnected") => status);
    const app = await NestFactory.createMicroservice<micro.MicroserviceOptions>(App, { strategy, logger: ["error"] });
    await app.enableShutdownHooks().listen();
    const bus: micro.ClientProxy = app.get<HeadraceClient>("BUS");
    bus.send<string>("ping", 1).subscribe((reply) => console.log(reply));
    // @ts-expect-error
    void (() => new HeadraceServer({ queue: 1 }));
  }
  void main();
`;

/** Compiles the app as both kinds of module. It returns the faults in it and in Headrace's types. */
function compile(project: string) {
  const sources = ["app.mts", "app.cts"].map((name) => join(project, name));
  for (const source of sources) fs.writeFileSync(source, APP);
  const program = ts.createProgram(sources, {
    strict: true,
    module: ts.ModuleKind.NodeNext,
    target: ts.ScriptTarget.ES2022,
    lib: ["lib.es2022.d.ts"],
    types: ["node"],
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
  });
  const faults = program
    .getSourceFiles()
    .filter(({ fileName }) => fileName.startsWith(project))
    .flatMap((file) => program.getSemanticDiagnostics(file))
    .map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, "\n"));
  program.emit();
  return faults;
}

describe.each(VERSIONS)("a TypeScript project on Nest %i", (version) => {
  const { project } = projectFor(version);

  test("compiles, runs as ESM and CommonJS, and finishes a request on SIGTERM", async () => {
    expect(compile(project)).toEqual([]);
    for (const file of ["app.mjs", "app.cjs"]) {
      const { url, client } = await startBroker();
      const app = runNode([join(project, file), url]);
      await app.printed(/ready/);
      const reply = (await client()).request(
        "nestjs.request.work",
        { id: "1", data: 1 },
        { timeoutMs: 60_000 },
      );
      await app.printed(/working/);
      app.child.kill("SIGTERM");
      expect(await reply).toMatchObject({ response: "work" });
      expect(await app.exited).toMatchObject({ stdout: "ready\nworking\n", stderr: "" });
    }
  });
});
