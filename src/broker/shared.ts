import { once } from "node:events";
import { resolve } from "node:path";
import type { BrokerEvents, BrokerWarning } from "../api/broker";
import type { Client, ConnectOptions } from "../api/client";
import { HeadraceError, messageOf } from "../api/errors";
import type { Listenable } from "../api/listenable";
import type { HostedBroker, SharedBroker, SharedBrokerEvents } from "../api/shared-broker";
import { SessionClient } from "../client/client";
import { connect } from "../client/connect";
import { closeOptions } from "../client/options";
import { formatAddress, parseAddress } from "../util/address";
import { clockMs } from "../util/clock";
import { Emitter } from "../util/emitter";
import { quote } from "../util/names";
import { queueMicrotask, sleep } from "../util/timers";
import { parseOptions } from "../util/checks";
import { Election, RELOCK_MS } from "./election";
import type { ResolvedOptions } from "./options";

const POLL_MS = 50;
/** A dying host may hold its folder and its ports a moment longer than the lock. */
const IN_USE_PATIENCE_MS = 2000;
/** By then a living host has put back its lock file and its socket, if they were deleted. */
const RESTORE_PATIENCE_MS = 2000;
const SLOW_JOIN_MS = 10_000;
const FIRST_RETRY_MS = 1000;
const MAX_RETRY_MS = 60_000;
/** PM2 kills a worker 1.6 s after SIGINT, and the broker needs some of that to stop. */
const CLOSE_TIMEOUT_MS = 1000;
const MIN_BROKER_CLOSE_MS = 100;
/** A closing member leaves a free lock to the others for this share of its time, within limits. */
const GIVE_WAY_SHARE = 0.25;
const MIN_GIVE_WAY_MS = 2 * POLL_MS;
const MAX_GIVE_WAY_MS = 500;

interface Running {
  broker: HostedBroker &
    Listenable<BrokerEvents> & { close(options: { timeoutMs: number }): Promise<void> };
  /** Resolves when its thread has ended, for whatever reason. */
  ended: Promise<unknown>;
}

/** The signal gives up the loading of a data directory. */
type StartBroker = (options: ResolvedOptions, signal: AbortSignal) => Promise<Running>;

type Listener<Event extends keyof SharedBrokerEvents> = (
  ...args: SharedBrokerEvents[Event]
) => void;

function isInUse(error: unknown): boolean {
  const { code } = error as HeadraceError;
  return code === "STORAGE_IN_USE" || code === "ADDRESS_IN_USE";
}

/** A takeover may come after the process has changed its directory. */
function withAbsolutePaths(options: ResolvedOptions): ResolvedOptions {
  const absolute = (url: string): string => formatAddress(parseAddress(url));
  return {
    ...options,
    listen: options.listen.map(absolute),
    zeromq: options.zeromq.map(({ bind, connect, ...rest }) => ({
      ...rest,
      bind: bind && absolute(bind),
      connect: connect && absolute(connect),
    })),
    dataDir: options.dataDir && resolve(options.dataDir),
  };
}

/** Hosts the broker whenever it can take the lock. */
export class Candidate extends Emitter implements SharedBroker {
  readonly #clients = new Set<Client<unknown>>();
  readonly #leaving = new AbortController();
  /** The lock lasts only as long as `unlock` is held. */
  #hosting: (Running & { unlock: () => void }) | undefined;
  #standingBy: Promise<void> | undefined;
  #pollsWithoutLockFile = 0;
  #pollsWithFreeLock = 0;
  #closing: Promise<void> | undefined;
  #closeEndsAt = Infinity;

  private constructor(
    private readonly options: ResolvedOptions,
    private readonly election: Election,
    private readonly startBroker: StartBroker,
  ) {
    super();
  }

  static async join(given: ResolvedOptions, startBroker: StartBroker): Promise<SharedBroker> {
    const options = withAbsolutePaths(given);
    const candidate = new Candidate(options, await Election.of(options), startBroker);
    await candidate.#awaitBroker();
    candidate.#standingBy = candidate.#standBy();
    return candidate;
  }

  get isHost(): boolean {
    return this.#hosting !== undefined;
  }

  get broker(): HostedBroker | undefined {
    return this.#hosting?.broker;
  }

  async connect<Channels>(options?: ConnectOptions): Promise<Client<Channels>> {
    this.#requireOpen();
    if (this.options.security && !options?.security) {
      throw new HeadraceError(
        "INVALID_OPTION",
        "The broker has `security`, and its own processes use its socket too. Give connect() `security`, with a key that is in `clients`.",
      );
    }
    const client = await connect<unknown>(this.election.url, options);
    if (this.#closing) await client.close();
    this.#requireOpen();
    this.#clients.add(client);
    void SessionClient.sessionOf(client).closed.then(() => this.#clients.delete(client));
    return client;
  }

  override on<Event extends keyof SharedBrokerEvents>(
    event: Event,
    listener: Listener<Event>,
  ): this {
    this.#callIfHost(event, listener);
    super.on(event, listener as () => void);
    this.#forwardWarnings();
    return this;
  }

  override once<Event extends keyof SharedBrokerEvents>(
    event: Event,
    listener: Listener<Event>,
  ): this {
    return this.#callIfHost(event, listener) ? this : super.once(event, listener as () => void);
  }

  async close(options?: { timeoutMs?: number }): Promise<void> {
    const { timeoutMs = CLOSE_TIMEOUT_MS } = parseOptions(closeOptions, options, "close");
    if (this.#closing) return this.#closing.catch(() => {});
    return (this.#closing = this.#close(timeoutMs));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Waits without a limit, since the host's data may take long to load. */
  async #awaitBroker(): Promise<void> {
    const { lockPath, url } = this.election;
    if (this.election.lockFileIsMissing() && (await this.#tryToBeFirst())) return;
    for (let polls = 1; !(await this.#tryToHost()); polls++) {
      if (await this.election.hostIsListening()) return;
      if (polls === SLOW_JOIN_MS / POLL_MS) {
        const text = `Still waiting for the process that has locked ${quote(lockPath)} to listen on ${url}. It may be loading its data.`;
        process.emitWarning(text, "HeadraceWarning");
      }
      await sleep(POLL_MS);
    }
  }

  /** With no lock file, either nobody has hosted yet, or a host has yet to notice its deletion. */
  async #tryToBeFirst(): Promise<boolean> {
    try {
      return await this.#tryToHost(0);
    } catch (error) {
      if (!isInUse(error)) throw error;
      await sleep(2 * RELOCK_MS);
      return false;
    }
  }

  /** Until `close`. After a failure it stays away from the lock for a time, so that another may try. */
  async #standBy(): Promise<void> {
    const { signal } = this.#leaving;
    const left = once(signal, "abort");
    let retryMs = FIRST_RETRY_MS;
    while (!signal.aborted) {
      let waitMs = POLL_MS;
      try {
        if (this.#hosting || (this.#mayStand() && (await this.#tryToHost()))) {
          await Promise.race([this.#hosting?.ended, left]);
          if (signal.aborted) return;
          // Its thread has failed, which the broker has reported.
          await this.#resign(MIN_BROKER_CLOSE_MS);
          waitMs = FIRST_RETRY_MS;
        }
        retryMs = FIRST_RETRY_MS;
      } catch (error) {
        if (signal.aborted) return;
        this.#warnOfFailure(error, retryMs);
        waitMs = retryMs;
        retryMs = Math.min(MAX_RETRY_MS, 2 * retryMs);
      }
      await sleep(waitMs, undefined, { signal }).catch(() => {});
    }
  }

  /** Whether to try for the lock at this poll. */
  #mayStand(): boolean {
    // Anyone can lock a new file, so that would not show that the host has gone.
    const isMissing = this.election.lockFileIsMissing();
    this.#pollsWithoutLockFile = isMissing ? this.#pollsWithoutLockFile + 1 : 0;
    if (isMissing && this.#pollsWithoutLockFile <= RESTORE_PATIENCE_MS / POLL_MS) return false;
    return !this.#closing || this.#hasGivenWay();
  }

  /** A closing host would soon force another takeover, so it is the last resort. */
  #hasGivenWay(): boolean {
    const unlock = this.election.tryLock();
    unlock?.();
    // Counted in polls, so that a pause of the whole machine does not use up the others' turn.
    const freeMs = POLL_MS * this.#pollsWithFreeLock;
    this.#pollsWithFreeLock = unlock ? this.#pollsWithFreeLock + 1 : 0;
    const shareMs = GIVE_WAY_SHARE * (this.#closeEndsAt - clockMs());
    return freeMs >= Math.max(MIN_GIVE_WAY_MS, Math.min(MAX_GIVE_WAY_MS, shareMs));
  }

  async #tryToHost(patienceMs = IN_USE_PATIENCE_MS): Promise<boolean> {
    const lock = this.election.tryLock();
    if (!lock) return false;
    const unlock = this.election.keepLock(lock);
    try {
      this.#hosting = { ...(await this.#startWhenFree(patienceMs)), unlock };
    } catch (error) {
      unlock();
      throw error;
    }
    this.#forwardWarnings();
    // Those who listen at this moment, since `on` calls any that come later.
    for (const listener of this.rawListeners("host")) this.#callIfHost("host", listener);
    return true;
  }

  async #startWhenFree(patienceMs: number): Promise<Running> {
    const { signal } = this.#leaving;
    const giveUpAt = clockMs() + patienceMs;
    for (;;) {
      try {
        return await this.startBroker(this.options, signal);
      } catch (error) {
        if (!isInUse(error) || clockMs() >= giveUpAt) throw error;
      }
      await sleep(POLL_MS, undefined, { signal });
    }
  }

  /** The lock goes last, so that the next host finds the folder and the ports free. */
  async #resign(timeoutMs: number): Promise<void> {
    const hosting = this.#hosting;
    this.#hosting = undefined;
    // With a stuck disk, the broker outlasts its `close`.
    await hosting?.broker
      .close({ timeoutMs })
      .finally(() => void hosting.ended.then(hosting.unlock));
  }

  async #close(timeoutMs: number): Promise<void> {
    this.#closeEndsAt = clockMs() + timeoutMs;
    // It stands by until they are done, since they may need a broker to take their last sends.
    const outcomes = await Promise.allSettled(
      [...this.#clients].map((client) => client.close({ timeoutMs })),
    );
    this.#leaving.abort();
    await this.#standingBy;
    await this.#resign(Math.max(MIN_BROKER_CLOSE_MS, this.#closeEndsAt - clockMs()));
    for (const outcome of outcomes) if (outcome.status === "rejected") throw outcome.reason;
  }

  #callIfHost(event: string, listener: unknown): boolean {
    const { broker } = this;
    if (event !== "host" || !broker || this.#closing) return false;
    queueMicrotask(() => (listener as Listener<"host">)(broker));
    return true;
  }

  /** Only for a listener, since a broker that has one polls its counters. */
  #forwardWarnings(): void {
    if (this.listenerCount("warning") > 0)
      this.#hosting?.broker.off("warning", this.#forward).on("warning", this.#forward);
  }

  readonly #forward = (warning: BrokerWarning): void => {
    if (!this.emit("warning", warning)) this.#hosting?.broker.off("warning", this.#forward);
  };

  #warnOfFailure(cause: unknown, retryMs: number): void {
    const text = `This process could not take over the broker, and tries again in ${retryMs / 1000} s. ${messageOf(cause)}`;
    const details = { name: "HeadraceWarning", kind: "takeoverFailed", count: 1, channels: [] };
    this.emitLater("warning", Object.assign(new Error(text, { cause }), details));
  }

  #requireOpen(): void {
    if (this.#closing) {
      throw new HeadraceError("CLOSED", "This process has left the shared broker. Join it again.");
    }
  }
}
