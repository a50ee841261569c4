/* eslint-disable @typescript-eslint/no-require-imports -- lazy, in a form that file tracers follow */
import type { BrokerEvents, BrokerHealth, BrokerWarning } from "../api/broker";
import type { BrokerOptions } from "../api/broker";
import type { AnyChannels } from "../api/channel-map";
import type { Client, ClientOptions } from "../api/client";
import { HeadraceError } from "../api/errors";
import type { Extension, ExtensionHost } from "../api/extension";
import type { Listenable } from "../api/listenable";
import type { SharedBroker, SharedBrokerOptions } from "../api/shared-broker";
import type { BrokerStats } from "../api/stats";
import { SessionClient } from "../client/client";
import { clientOptions, closeOptions, DEFAULT_TIMEOUT_MS } from "../client/options";
import type { SessionOptions } from "../client/session";
import type * as Cluster from "../cluster/bridge";
import type * as Dashboards from "../dashboard/dashboard";
import type * as Dmb from "../dmb/server/listener";
import type { Source } from "../monitoring/metric-specs";
import type * as Metrics from "../monitoring/metrics";
import type * as Http from "../monitoring/metrics-server";
import { showLoadProgress } from "../monitoring/load-progress";
import { PathMonitor } from "../monitoring/path-monitor";
import { StorageMonitor, type StorageStatus } from "../monitoring/storage-monitor";
import { ThreadProbe } from "../monitoring/thread-probe";
import { Warnings } from "../monitoring/warnings";
import { Watcher } from "../monitoring/watcher";
import { EmbeddedTransport } from "../transport/embedded";
import { clockMs } from "../util/clock";
import { resolveKeylessHost, resolveListener, startFailure } from "../util/listen-address";
import { parseOptions } from "../util/checks";
import type * as Zeromq from "../zeromq/gateway";
import {
  deadLetterWarnings,
  loadAddon,
  type NativeBroker,
  type NativeSettings,
  type RuleBook,
  type Started,
  nativeSettings,
  ruleBookOf,
  warnIfUnguarded,
} from "./native";
import { brokerOptions, type ResolvedOptions } from "./options";
import { hiddenRules } from "./rule-checks";
import { Candidate } from "./shared";
import { storageFailure } from "./storage";
import { unlessDiskIsStuck } from "./stuck-disk";

const INTERNAL: SessionOptions = { timeoutMs: 5000, internal: true };
const EXTENSION: SessionOptions = { ...INTERNAL, bodyFormat: "encoded" };
const running = new Set<NativeBroker>();

/** No thread may run on while the process is taken apart, and no socket file be left behind. */
function stopAllNow(): void {
  for (const native of running) native.stopNow();
}

/** A broker on a thread of its own. Its queues end with it, unless it has a `dataDir`. */
export class Broker implements Listenable<BrokerEvents>, AsyncDisposable {
  /** The addresses that it listens on, with the real ports. */
  readonly endpoints: readonly string[] = [];
  /** The address of each socket of the `zeromq` option, in order, with the real ports. */
  readonly zeromqEndpoints: readonly string[] = [];

  readonly #native: NativeBroker;
  readonly #transport = new EmbeddedTransport((port, frame) => this.#native.submit(port, frame));
  readonly #probe = new ThreadProbe((onPong) => this.#native.ping(onPong));
  readonly #warnings = new Warnings();
  readonly #paths = new PathMonitor((kind, text) => this.#warnings.report(kind, text));
  readonly #clients = new Set<SessionClient>();
  readonly #extensions: Extension[] = [];
  readonly #started: Promise<Started | Error>;
  /** With why its last changes could not be stored, or nothing. */
  readonly #ended: Promise<string>;
  #statsClient!: SessionClient;
  #storage: Extension | undefined;
  #bridge: Extension | undefined;
  #dmb: Dmb.DmbListener | undefined;
  #metricsUrl: string | undefined;
  #dashboardUrl: string | undefined;
  #watcher: Watcher | undefined;
  #closing: Promise<void> | undefined;

  private constructor(settings: NativeSettings) {
    let started!: (outcome: Started | Error) => void;
    let ended: (notStored: string) => void;
    this.#started = new Promise((resolve) => (started = resolve));
    this.#ended = new Promise((resolve) => (ended = resolve));
    this.#native = loadAddon().start(
      settings,
      started,
      (frames) => this.#transport.receive(frames),
      (failure, notStored) => {
        running.delete(this.#native);
        if (running.size === 0) process.off("exit", stopAllNow);
        const reason = failure ? `The broker failed: ${failure}` : "The broker has closed.";
        if (failure) process.emitWarning(reason, "HeadraceWarning");
        this.#closing ??= this.#closeExtensions({})
          .then(() => this.#watcher?.stop())
          .then(() => this.#bridge?.close({}));
        void this.#storage?.close({});
        this.#transport.end(reason);
        ended(notStored);
      },
      this.#paths.onPath,
    );
    if (running.size === 0) process.on("exit", stopAllNow);
    running.add(this.#native);
  }

  /** Starts a broker. It resolves once the broker has loaded its data directory, if any, and listens. */
  static async start(options?: BrokerOptions): Promise<Broker> {
    return Broker.#start(parseOptions(brokerOptions, options, "broker"));
  }

  /**
   * For equal processes on one machine, such as PM2's workers: one hosts the broker, and another takes
   * over when it ends. Resolves once the broker listens, here or there. See docs/shared-broker.md.
   */
  static async startOrJoin(options: SharedBrokerOptions): Promise<SharedBroker> {
    const parsed = parseOptions(brokerOptions, options, "broker");
    return Candidate.join(parsed, async (resolved, signal) => {
      const broker = await Broker.#start(resolved, signal);
      return { broker, ended: broker.#ended };
    });
  }

  /** The signal gives up the loading of a data directory. */
  static async #start(resolved: ResolvedOptions, signal?: AbortSignal): Promise<Broker> {
    for (const { problem } of hiddenRules(resolved.channels)) {
      process.emitWarning(problem, "HeadraceWarning");
    }
    const mayBePublic = resolved.insecure || resolved.security !== undefined;
    const listen = await Promise.all(
      resolved.listen.map((url) => resolveListener(url, mayBePublic)),
    );
    const settings = nativeSettings(resolved, listen);
    signal?.throwIfAborted();
    let rules: RuleBook;
    let broker: Broker;
    try {
      rules = ruleBookOf(resolved);
      for (const text of deadLetterWarnings(rules)) process.emitWarning(text, "HeadraceWarning");
      broker = new Broker(settings);
      const stop = (): void => broker.#native.stop();
      signal?.addEventListener("abort", stop);
      const started = await broker.#load(settings.dataDir);
      signal?.removeEventListener("abort", stop);
      if (!("endpoints" in started)) throw started;
      warnIfUnguarded(started);
      Object.assign(broker, { endpoints: started.endpoints });
    } catch (error) {
      throw storageFailure(error, settings.dataDir) ?? startFailure(error);
    }
    try {
      broker.#statsClient = await SessionClient.open(broker.#transport, INTERNAL);
      broker.#watcher = new Watcher(broker.#source(), broker.#warnings, rules.ruleFor);
    } catch (error) {
      broker.#native.stop();
      throw error;
    }
    try {
      await broker.#joinCluster(resolved, rules);
      await broker.#startDashboard(resolved);
      await broker.#startExtensions(resolved);
    } catch (error) {
      await broker.close().catch(() => {});
      throw error;
    }
    return broker;
  }

  /** With the `dmb` option: its host and real data port. Signalling is on the next port. */
  get dmbEndpoint(): { host: string; port: number } | undefined {
    return this.#dmb && { ...this.#dmb.endpoint };
  }

  /** With the `metrics` option: the address of `/metrics`, with the real port. */
  get metricsUrl(): string | undefined {
    return this.#metricsUrl;
  }

  /** With the `dashboard` option: the page's address. It holds a token, so keep it secret. */
  get dashboardUrl(): string | undefined {
    return this.#dashboardUrl;
  }

  /** A client in this process, with no socket in between. It closes with the broker. */
  async connect<Channels = AnyChannels>(options?: ClientOptions): Promise<Client<Channels>> {
    this.#requireOpen();
    const { timeoutMs, int64 } = parseOptions(clientOptions, options, "connect");
    return this.#connect({ timeoutMs, bodyFormat: int64 });
  }

  /** Reads the counters, with those of storage, the cluster and the gateways that are in use. */
  async stats(): Promise<BrokerStats> {
    this.#requireOpen();
    return this.#stats();
  }

  /** What `/metrics` serves: Prometheus's text format, version 0.0.4. */
  async metrics(): Promise<string> {
    this.#requireOpen();
    const { renderMetrics } = require("../monitoring/metrics") as typeof Metrics;
    return renderMetrics(this.#source());
  }

  /** What `/healthz` serves. It never rejects: a stalled or closed broker is unhealthy. */
  async health(): Promise<BrokerHealth> {
    const stall = this.#closing ? undefined : await this.#probe.problem();
    const problems = this.#closing
      ? ["The broker is closed."]
      : [
          stall,
          ...this.#paths.problems(),
          ...this.#allExtensions().map((extension) => extension.problem?.()),
        ];
    const reasons = problems.filter((problem) => problem !== undefined);
    return { healthy: reasons.length === 0, reasons };
  }

  /** Calls the listener with each warning of losses or faults. See docs/operations.md#warnings. */
  on(event: "warning", listener: (warning: BrokerWarning) => void): this {
    this.#warnings.events.on(event, listener);
    this.#watcher?.wake();
    return this;
  }

  /** Calls the listener with the next warning only. */
  once(event: "warning", listener: (warning: BrokerWarning) => void): this {
    this.#warnings.events.once(event, listener);
    this.#watcher?.wake();
    return this;
  }

  /** Removes the listener. */
  off(event: "warning", listener: (warning: BrokerWarning) => void): this {
    this.#warnings.events.off(event, listener);
    return this;
  }

  /**
   * Closes the embedded clients, which get `timeoutMs` to finish their handlers, and stops. Messages that
   * are not durable are lost. It rejects if a client's `close` did, or if the last changes were not stored.
   * Past `timeoutMs`, it does not wait for a disk that is stuck.
   */
  async close(options?: { timeoutMs?: number }): Promise<void> {
    const parsed = parseOptions(closeOptions, options, "close");
    if (this.#closing) return this.#closing.catch(() => {});
    return (this.#closing = this.#close(parsed));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Waits for the start, and watches the data directory during it and afterwards. */
  async #load(dataDir: string): Promise<Started | Error> {
    if (!dataDir) return this.#started;
    const status = (): StorageStatus | undefined => this.#native.storageStatus();
    this.#storage = new StorageMonitor(dataDir, status, (kind, text) =>
      this.#warnings.report(kind, text),
    );
    const endProgress = showLoadProgress(dataDir, status);
    const outcome = await this.#started;
    endProgress("endpoints" in outcome);
    return outcome;
  }

  #allExtensions(): Extension[] {
    return [...this.#extensions, this.#storage, this.#bridge].filter((each) => each !== undefined);
  }

  async #stats(): Promise<BrokerStats> {
    const stats = await this.#statsClient.stats();
    for (const extension of this.#allExtensions()) Object.assign(stats, extension.stats?.());
    return stats;
  }

  /** It still answers while the broker closes. */
  #source(): Source {
    return {
      stats: () => this.#stats(),
      listChannels: (page) => this.#statsClient.listChannels(page),
    };
  }

  async #connect<Channels>(options: SessionOptions): Promise<Client<Channels>> {
    const client = await SessionClient.open(this.#transport, options);
    this.#clients.add(client);
    void SessionClient.sessionOf(client).closed.then(() => this.#clients.delete(client));
    return client.typed();
  }

  /** Clients depend on the bridge, so it starts before the other extensions and closes after them all. */
  async #joinCluster({ cluster: options }: ResolvedOptions, { ruleFor }: RuleBook): Promise<void> {
    if (!options) return;
    const { Bridge } = require("../cluster/bridge") as typeof Cluster;
    this.#bridge = await Bridge.start({
      options,
      client: (await SessionClient.open(this.#transport, EXTENSION)).typed(),
      ruleFor,
      warn: (kind, text) => this.#warnings.report(kind, text),
    });
  }

  /** An extension's code is loaded only if it is asked for. */
  async #startExtensions(options: ResolvedOptions): Promise<void> {
    const { dmb, zeromq, metrics, insecure, maxClients } = options;
    const extensionHost: ExtensionHost = {
      connect: () => this.#connect(EXTENSION),
      stats: () => this.stats(),
      onPath: this.#paths.onPath,
      warn: (kind, text) => this.#warnings.report(kind, text),
    };
    if (dmb) {
      const { DmbListener } = require("../dmb/server/listener") as typeof Dmb;
      const host = await resolveKeylessHost(dmb, insecure);
      this.#dmb = await DmbListener.start(extensionHost, {
        ...dmb,
        host,
        maxConnections: maxClients,
      });
      this.#extensions.push(this.#dmb);
    }
    if (zeromq.length > 0) {
      const { Gateway } = require("../zeromq/gateway") as typeof Zeromq;
      const gateway = await Gateway.start(extensionHost, zeromq, options);
      Object.assign(this, { zeromqEndpoints: gateway.endpoints });
      this.#extensions.push(gateway);
    }
    // Last, so that `/healthz` does not answer before every other extension is there to be asked.
    if (metrics) {
      const { MetricsServer } = require("../monitoring/metrics-server") as typeof Http;
      const host = await resolveKeylessHost(metrics, insecure);
      const server = await MetricsServer.start(this, host, metrics.port);
      this.#metricsUrl = server.url;
      this.#extensions.push(server);
    }
  }

  async #startDashboard({ dashboard: address, insecure }: ResolvedOptions): Promise<void> {
    if (!address) return;
    const { Dashboard } = require("../dashboard/dashboard") as typeof Dashboards;
    const client = await this.#connect(EXTENSION);
    const source = { name: this.endpoints[0] ?? "embedded", client: () => client, broker: this };
    const dashboard = await Dashboard.start(source, address, insecure);
    this.#dashboardUrl = dashboard.url;
    this.#extensions.push(dashboard);
  }

  #closeExtensions(options: { timeoutMs?: number }): Promise<PromiseSettledResult<void>[]> {
    return Promise.allSettled(this.#extensions.map((extension) => extension.close(options)));
  }

  async #close(options: { timeoutMs?: number }): Promise<void> {
    const deadline = clockMs() + (options.timeoutMs ?? DEFAULT_TIMEOUT_MS);
    // Without extensions, the clients stop their intake before `close` returns.
    const outcomes = this.#extensions.length > 0 ? await this.#closeExtensions(options) : [];
    const lastWarnings = this.#watcher?.stop();
    const clients = [...this.#clients, this.#statsClient];
    outcomes.push(...(await Promise.allSettled(clients.map((client) => client.close(options)))));
    await lastWarnings;
    await this.#bridge?.close(options);
    this.#native.stop();
    const busyMs = (): number => this.#native.storageStatus()?.busyMs ?? 0;
    const notStored = await unlessDiskIsStuck(this.#ended, deadline, busyMs);
    if (notStored) {
      const message = `${notStored} The last changes were not stored, so finished messages may come again.`;
      throw new HeadraceError("OUTCOME_UNKNOWN", message);
    }
    for (const outcome of outcomes) if (outcome.status === "rejected") throw outcome.reason;
  }

  #requireOpen(): void {
    if (this.#closing) throw new HeadraceError("CLOSED", "The broker is closed. Start a new one.");
  }
}
