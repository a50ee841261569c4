import * as fs from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { afterAll, beforeEach, expect, onTestFinished } from "vitest";
import { startBroker } from "../support/brokers";
import { ROOT } from "../support/processes";

export const VERSIONS = [10, 11, 12];

/**
 * A project with a copy of the built package, which so finds that version of Nest.
 * Version 11 is the checkout's own, and scripts/setup-nestjs.sh installs the others.
 */
export function projectFor(version: number) {
  const parent = join(ROOT, "build", `nestjs-${version}`);
  fs.mkdirSync(parent, { recursive: true });
  const project = fs.mkdtempSync(join(parent, "app-"));
  afterAll(() => fs.rmSync(project, { recursive: true }));
  fs.writeFileSync(join(project, "package.json"), "{}");
  for (const name of ["dist", "package.json"]) {
    fs.cpSync(join(ROOT, name), join(project, "node_modules/headrace", name), { recursive: true });
  }
  const require = createRequire(join(project, "package.json"));
  expect(require("@nestjs/microservices/package.json").version).toMatch(RegExp(`^${version}\\.`));
  return { project, require };
}

/** The exports of one version of Nest and its peers, and ways to start apps that end with the test. */
export function loadNest(version: number) {
  const { require } = projectFor(version);
  const rx = require("rxjs");
  const names = ["@nestjs/common", "@nestjs/core", "@nestjs/microservices", "headrace/nestjs"];
  const nest = Object.assign({}, ...names.map((name) => require(name)));

  /** Errors and warnings, as Nest's logger got them. */
  const logs: string[] = [];
  const record = (message) => {
    // Nest 10 says this of any module whenever the machine pauses for 10 ms.
    if (!/is taking [\d.]+ms to serialize/.test(String(message))) logs.push(String(message));
  };
  const appOptions = { logger: { log() {}, warn: record, error: record }, abortOnError: false };
  beforeEach(() => {
    logs.length = 0;
    nest.Logger.overrideLogger(appOptions.logger);
  });

  function moduleOf(metadata) {
    @nest.Module(metadata)
    class App {}
    return App;
  }

  function closing(handle) {
    onTestFinished(() => handle.close());
    return handle;
  }

  async function create(controller, options, metadata = {}) {
    const strategy = new nest.HeadraceServer(options);
    const module = moduleOf({ controllers: [controller], ...metadata });
    const app = await nest.NestFactory.createMicroservice(module, { strategy, ...appOptions });
    return { app: closing(app), strategy };
  }

  async function serve(controller, options, metadata = {}) {
    const created = await create(controller, options, metadata);
    await created.app.listen();
    return created;
  }

  const clientOf = (options) =>
    closing(nest.ClientProxyFactory.create({ customClass: nest.HeadraceClient, options }));

  /** A broker, one service and a client of it. */
  async function start(controller, options = {}, brokerOptions = {}) {
    const started = await startBroker("tcp", brokerOptions);
    const served = await serve(controller, { url: started.url, ...options });
    return { ...started, ...served, bus: clientOf({ url: started.url }) };
  }

  /** All that an observable gives. */
  const all = (source) => rx.lastValueFrom(source.pipe(rx.toArray()));

  return { nest, rx, logs, appOptions, moduleOf, closing, create, serve, clientOf, start, all };
}
