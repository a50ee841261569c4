import { randomBytes } from "node:crypto";
import type * as Api from "../api/client";
import { HeadraceError } from "../api/errors";
import type { KeyOrMessage, PeekedMessage, PeekPage, SendResult } from "../api/jobs";
import type { ChannelPage, GroupPage, Stats } from "../api/stats";
import type { Transport } from "../transport/transport";
import { Emitter } from "../util/emitter";
import { encodeName, encodePattern } from "../util/names";
import { clearTimeout, setTimeout } from "../util/timers";
import { parseOptions } from "../util/checks";
import { type JobOptionFields, writeJobOptions } from "../wire/job-options";
import { parseMessageId } from "../wire/message-id";
import * as ops from "../wire/ops";
import {
  channelsOf,
  countersOf,
  groupsOf,
  messagesOf,
  namesOf,
  nextCursorOf,
  readReport,
  messageCountOf,
} from "../wire/report";
import { NO_BYTES, OpKind, type Report } from "../wire/schema";
import { BatchConsumer } from "./consume/batch-consumer";
import type { Consumer } from "./consume/consumer";
import { HandlerConsumer } from "./consume/handler-consumer";
import { PullConsumer } from "./consume/pull-consumer";
import { Receivers } from "./consume/receive";
import * as schemas from "./options";
import { ResponderConsumer } from "./request/responder";
import { QUEUED } from "./send/send-run";
import { SendTerms } from "./send/send-terms";
import { Session, type SessionOptions } from "./session";

const { POST, GROUP_POST, SEND, GROUP_SEND } = SendTerms;
const NO_OPTIONS = {};
/** A NATS that has stalled must not keep a client from its own broker. */
const CLUSTER_ROUTE_TIMEOUT_MS = 1000;

/** Waits until the other brokers of a cluster can reach the client's channels. */
function awaitClusterRoute(session: Session): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, CLUSTER_ROUTE_TIMEOUT_MS);
    const end = (): void => {
      clearTimeout(timer);
      resolve();
    };
    session.perform(ops.announce()).then(end, end);
  });
}

/** Undefined for a message from another channel, which this one cannot have. */
function choiceOf(job: KeyOrMessage, channel: string): JobOptionFields | undefined {
  if (typeof job === "string") return { key: job };
  const id = parseMessageId(job.id, channel);
  return id && { id };
}

function handleOf(consumer: Consumer): Api.Subscription {
  return {
    unsubscribe: () => consumer.stop(),
    renew: () => consumer.renew(),
    [Symbol.asyncDispose]: () => consumer.stop(),
  };
}

/** A bundle's Socket.IO adapter may be given a client of the installed package's broker. */
const SESSION = Symbol.for("headrace.session.1");

/** The public face of a session: it checks arguments, and passes each call to the part for it. */
export class SessionClient extends Emitter {
  readonly id: string;
  readonly #session: Session;
  readonly #receivers: Receivers;
  #closing: Promise<void> | undefined;

  private constructor(transport: Transport, options: SessionOptions) {
    super();
    this.#session = new Session(transport, options, (event, ...args) =>
      this.emitLater(event, ...args),
    );
    this.#receivers = new Receivers(this.#session);
    this.id = this.#session.link.clientId;
    Object.defineProperty(this, SESSION, { value: this.#session, configurable: true });
  }

  static async open(transport: Transport, options: SessionOptions): Promise<SessionClient> {
    const client = new SessionClient(transport, options);
    await client.#session.open();
    if (client.#session.link.isClustered && !options.internal)
      await awaitClusterRoute(client.#session);
    return client;
  }

  static sessionOf(client: unknown): Session {
    return (client as { [SESSION]: Session })[SESSION];
  }

  /** Whether `sessionOf` works for it. A wrapper is none. */
  static isOne(client: object): boolean {
    return SESSION in client;
  }

  /** Channel maps exist only at compile time. */
  typed<Channels>(): Api.Client<Channels> {
    return this satisfies Record<keyof Api.Client, unknown> as unknown as Api.Client<Channels>;
  }

  get connected(): boolean {
    return this.#session.link.connected;
  }

  send(channel: string, body: unknown, options?: Api.SendOptions): Promise<SendResult | void> {
    const sent = this.#send(SEND, channel, body, options);
    // `{ key: undefined }` is no key, but its caller may well read the result.
    const lacksKey = options && options.key === undefined && Object.hasOwn(options, "key");
    return lacksKey ? sent.then(() => QUEUED) : sent;
  }

  post(channel: string, body: unknown, options?: Api.PostOptions): boolean {
    this.#session.requireOpen();
    const terms =
      options === undefined ? POST : POST.with(parseOptions(schemas.postOptions, options, "post"));
    return this.#session.sender.post(channel, body, terms);
  }

  groupSend(group: string, body: unknown, options?: Api.GroupSendOptions): Promise<unknown> {
    return this.#send(GROUP_SEND, group, body, options);
  }

  groupPost(group: string, body: unknown, options?: Api.PostOptions): boolean {
    this.#session.requireOpen();
    const terms =
      options === undefined
        ? GROUP_POST
        : GROUP_POST.with(parseOptions(schemas.ttlOptions, options, "groupPost"));
    return this.#session.sender.post(group, body, terms);
  }

  confirm(): Promise<void> {
    return this.#session.sender.confirm();
  }

  subscribe(channel: string, second?: unknown, third?: unknown): Promise<Api.Subscription> {
    return this.#subscribe(OpKind.Subscribe, channel, second, third);
  }

  async subscribeBatch(
    channel: string,
    handler: unknown,
    options?: unknown,
  ): Promise<Api.Subscription> {
    this.#session.requireIntake();
    if (typeof handler !== "function") {
      throw new HeadraceError(
        "INVALID_OPTION",
        "subscribeBatch() needs a function after the channel.",
      );
    }
    const parsed = parseOptions(schemas.batchOptions, options, "subscribeBatch");
    return this.#start(
      new BatchConsumer(this.#session, channel, parsed, handler as Api.BatchHandler),
    );
  }

  subscribeGroup(pattern: string, second?: unknown, third?: unknown): Promise<Api.Subscription> {
    return this.#subscribe(OpKind.SubscribeGroup, pattern, second, third);
  }

  async receive(channel: string, options?: Api.WaitOptions): Promise<Api.Message> {
    this.#session.requireIntake();
    return this.#receivers.receive(channel, parseOptions(schemas.waitOptions, options, "receive"));
  }

  newChannel(prefix: unknown = "specific"): string {
    encodeName(prefix);
    const stem = (prefix as string).replace(/\.$/, "");
    if (stem.includes("!")) {
      throw new HeadraceError("INVALID_NAME", "A channel's prefix cannot contain `!`. Remove it.");
    }
    const name = `${stem}.${this.id}!${randomBytes(9).toString("hex")}`;
    encodeName(name);
    return name;
  }

  async groupAdd(group: string, channel: string, options?: Api.PostOptions): Promise<void> {
    const membership = { group: encodeName(group), channel: encodeName(channel) };
    const { ttlMs = 0 } = parseOptions(schemas.ttlOptions, options, "groupAdd");
    await this.#session.perform(ops.groupAdd({ ...membership, ttlMs: Math.ceil(ttlMs) }));
  }

  async groupDiscard(group: string, channel: string): Promise<void> {
    const membership = { group: encodeName(group), channel: encodeName(channel) };
    this.#session.memberships.discarding(group, channel);
    await this.#session.perform(ops.groupDiscard(membership));
  }

  async groupMembers(group: string): Promise<string[]> {
    return namesOf(await this.#query(ops.groupMembers(encodeName(group))));
  }

  async respond(name: string, responder: unknown, options?: unknown): Promise<Api.Subscription> {
    this.#session.requireIntake();
    if (typeof responder !== "function") {
      throw new HeadraceError("INVALID_OPTION", "respond() needs a function after the name.");
    }
    const parsed = parseOptions(schemas.respondOptions, options, "respond");
    return this.#start(
      new ResponderConsumer(this.#session, name, parsed, responder as Api.Responder),
    );
  }

  request(name: string, body: unknown, options?: Api.WaitOptions): Promise<unknown> {
    try {
      this.#session.requireOpen();
      const parsed =
        options === undefined ? NO_OPTIONS : parseOptions(schemas.waitOptions, options, "request");
      return this.#session.calls.request(name, body, parsed);
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  requestStream(name: string, body: unknown, options?: unknown): AsyncIterableIterator<unknown> {
    const session = this.#session;
    const parsed = parseOptions(schemas.waitOptions, options, "requestStream");
    return session.calls.stream(name, body, parsed, () => session.requireOpen());
  }

  async stats(): Promise<Stats> {
    return countersOf(await this.#query(ops.stats())) as unknown as Stats;
  }

  async listChannels(options?: Api.PageOptions): Promise<ChannelPage> {
    const [channels, cursor] = await this.#page(
      OpKind.ListChannels,
      channelsOf,
      options,
      "listChannels",
    );
    return { channels, cursor };
  }

  async listGroups(options?: Api.PageOptions): Promise<GroupPage> {
    const [groups, cursor] = await this.#page(OpKind.ListGroups, groupsOf, options, "listGroups");
    return { groups, cursor };
  }

  async peek(channel: string, options?: unknown): Promise<PeekPage<unknown>> {
    const name = encodeName(channel);
    const page = parseOptions(schemas.peekOptions, options, "peek");
    this.#session.link.requireFeature("jobs", "`peek`");
    if (page.state) this.#session.link.requireFeature("jobControl", "`peek` by `state`");
    const choice = writeJobOptions({ state: page.state });
    const [messages, cursor] = await this.#readPages(
      page,
      (from, limit) => ops.peek({ channel: name, cursor: from, limit, options: choice }),
      (report) => messagesOf(report, channel, this.#session.bodyFormat),
    );
    return { messages, cursor };
  }

  async get(channel: string, key: unknown): Promise<PeekedMessage<unknown> | undefined> {
    const name = encodeName(channel);
    const options = writeJobOptions(parseOptions(schemas.getArguments, { key }, "get"));
    this.#session.link.requireFeature("jobControl", "`get`");
    const report = await this.#query(ops.peek({ channel: name, cursor: 0, limit: 1, options }));
    return messagesOf(report, channel, this.#session.bodyFormat)[0];
  }

  async remove(channel: string, job: unknown): Promise<boolean> {
    const name = encodeName(channel);
    this.#session.link.requireFeature("jobControl", "`remove`");
    const choice = choiceOf(parseOptions(schemas.removeArguments, { job }, "remove").job, channel);
    if (!choice) return false;
    const removal = ops.remove({ channel: name, options: writeJobOptions(choice) });
    return messageCountOf(await this.#query(removal)) > 0;
  }

  async redrive(channel: string, options?: unknown): Promise<number> {
    const source = encodeName(channel);
    const { to, limit = 0, only, from } = parseOptions(schemas.redriveOptions, options, "redrive");
    // It is what `get` gives for a job that is not there, and must not mean all of them.
    if (only === undefined && Object.hasOwn(options ?? {}, "only")) {
      const text = "redrive() was given an `only` that is undefined. Leave it out to move all.";
      throw new HeadraceError("INVALID_OPTION", text);
    }
    const { link } = this.#session;
    link.requireFeature("jobs", "`redrive`");
    if (only ?? from) link.requireFeature("jobControl", "a redrive's `only` and `from`");
    const choice = only === undefined ? {} : choiceOf(only, channel);
    if (!choice) return 0;
    const target = to === undefined ? NO_BYTES : encodeName(to);
    const chosen = writeJobOptions({ ...choice, failedIn: from });
    return messageCountOf(
      await this.#query(ops.redrive({ source, target, limit, options: chosen })),
    );
  }

  async pause(channel: string): Promise<void> {
    this.#session.link.requireFeature("lanes", "`pause`");
    await this.#session.perform(ops.pause(encodeName(channel)));
  }

  async resume(channel: string): Promise<void> {
    this.#session.link.requireFeature("lanes", "`resume`");
    await this.#session.perform(ops.resume(encodeName(channel)));
  }

  async purge(channel: string): Promise<number> {
    return messageCountOf(await this.#query(ops.purge(encodeName(channel))));
  }

  async purgeAll(options?: { match?: string }): Promise<number> {
    const { match } = parseOptions(schemas.matchOptions, options, "purgeAll");
    return messageCountOf(await this.#query(ops.purgeAll(encodePattern(match))));
  }

  async close(options?: { timeoutMs?: number }): Promise<void> {
    const { timeoutMs } = parseOptions(schemas.closeOptions, options, "close");
    void this.#session.closeCalled();
    // A loss is reported once, to the first caller.
    if (this.#closing) return this.#closing.catch(() => {});
    return (this.#closing = this.#session.close(timeoutMs));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Not `async`, which would cost a second promise for each message. */
  #send(
    plain: SendTerms,
    name: string,
    body: unknown,
    options: unknown,
  ): Promise<SendResult | void> {
    let parsed: Api.SendOptions | undefined;
    try {
      this.#session.requireOpen();
      if (options !== undefined) {
        parsed =
          plain === SEND
            ? parseOptions(schemas.sendOptions, options, "send")
            : parseOptions(schemas.groupSendOptions, options, "groupSend");
      }
    } catch (error) {
      return Promise.reject(error as Error);
    }
    const terms = parsed ? plain.with(parsed) : plain;
    return this.#session.sender.send(name, body, terms, parsed?.signal);
  }

  async #subscribe(
    kind: ops.SubscribeKind,
    name: string,
    second: unknown,
    third: unknown,
  ): Promise<Api.Subscription | Api.MessageStream> {
    this.#session.requireIntake();
    if (typeof second === "function") {
      const options = parseOptions(schemas.handlerOptions, third, "subscribe");
      return this.#start(
        new HandlerConsumer(this.#session, kind, name, options, second as Api.Handler),
      );
    }
    if (third !== undefined) {
      throw new HeadraceError(
        "INVALID_OPTION",
        "subscribe() takes its handler before its options.",
      );
    }
    const options = parseOptions(schemas.subscribeOptions, second, "subscribe");
    const consumer = new PullConsumer(this.#session, kind, name, options);
    return {
      ...(await this.#start(consumer)),
      [Symbol.asyncIterator]: () => consumer.iterator(),
      [Symbol.asyncDispose]: () => consumer.dispose(),
    };
  }

  async #start(consumer: Consumer): Promise<Api.Subscription> {
    consumer.start();
    await consumer.registered;
    return handleOf(consumer);
  }

  async #page<Row>(
    kind: ops.ListKind,
    rowsOf: (report: Report) => Row[],
    options: unknown,
    method: string,
  ): Promise<[rows: Row[], cursor: number | undefined]> {
    const page = parseOptions(schemas.pageOptions, options, method);
    const pattern = encodePattern(page.match);
    return this.#readPages(
      page,
      (cursor, limit) => ops.list({ kind, pattern, cursor, limit }),
      rowsOf,
    );
  }

  /** The broker does a bounded amount for each query, so a page may take several. */
  async #readPages<Row>(
    { cursor, limit }: { cursor: number; limit: number },
    queryFor: (cursor: number, limit: number) => ops.OutgoingOp,
    rowsOf: (report: Report) => Row[],
  ): Promise<[rows: Row[], cursor: number | undefined]> {
    let rows: Row[] = [];
    let next = cursor;
    do {
      const report = await this.#query(queryFor(next, limit - rows.length));
      rows = rows.concat(rowsOf(report));
      next = nextCursorOf(report);
    } while (next > 0 && rows.length < limit);
    return [rows, next > 0 ? next : undefined];
  }

  async #query(op: ops.OutgoingOp): Promise<Report> {
    return readReport(await this.#session.perform(op));
  }
}
