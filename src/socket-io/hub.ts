import { createHash } from "node:crypto";
import {
  type ClusterMessage,
  type ClusterResponse,
  MessageType,
  type Room,
} from "socket.io-adapter";
import type { Client, Message, Subscription } from "../api/client";
import { HeadraceError, messageOf } from "../api/errors";
import { SessionClient } from "../client/client";
import { nameProblem } from "../util/names";
import { sleep } from "../util/timers";
import {
  type Answer,
  concerns,
  type EncodedMessage,
  type NoAnswer,
  type ServerMessage,
  encodeMessage,
  decodeMessage,
} from "./encoding";
import { Outlet, REJOIN_AFTER_MS } from "./outlet";
import type { ReportError } from "./reporter";

const RETRY_MS = 500;
const LASTING_FAILURES = ["CLOSED", "UNAUTHORIZED"];

/** A namespace's adapter, as its hub sees it. */
export interface Member {
  readonly nsp: { name: string };
  readonly group: string;
  readonly rooms: ReadonlyMap<Room, unknown>;
  receive(message: ClusterMessage): void;
}

/** A request that is waiting for answers. */
export interface PendingRequest {
  receive(response: Answer): void;
  fail(error: unknown): void;
  groupDissolved(group: string): void;
}

/**
 * One Socket.IO server's place in the cluster: a single inbox, which is a member of one group for
 * each namespace. With a single queue, what another server does stays in order across namespaces.
 */
export class Hub {
  readonly inbox: string;
  private readonly members = new Map<string, Member>();
  private readonly requests = new Map<string, PendingRequest>();
  /** For each group, how many discards of this hub's own the broker has yet to confirm. */
  private readonly discards = new Map<string, number>();
  private readonly outlet: Outlet;
  private lastRequest = 0;
  private subscription: Subscription | undefined;
  private subscriptionSync: Promise<void> = Promise.resolve();

  constructor(
    readonly client: Client,
    private readonly key: string,
    readonly report: ReportError,
  ) {
    this.inbox = client.newChannel(key);
    this.outlet = new Outlet(client, this.inbox);
  }

  /** A namespace starts with a slash, so a digest cannot be mistaken for one. */
  groupOf(namespace: string): string {
    const readable = `${this.key}#${namespace}`;
    if (nameProblem(readable) === undefined) return readable;
    return `${this.key}#${createHash("sha256").update(namespace, "utf16le").digest("hex")}`;
  }

  async join(member: Member): Promise<void> {
    this.members.set(member.group, member);
    this.watchMemberships();
    await Promise.all([this.syncMembership(member.group), this.syncSubscription()]);
  }

  async leave(member: Member): Promise<void> {
    if (this.members.get(member.group) !== member) return;
    this.members.delete(member.group);
    this.watchMemberships();
    const removed = this.syncMembership(member.group)
      // The client may be closed next, so what is held back must have been given to it.
      .then(() => this.outlet.inTurn(() => this.syncSubscription()));
    // An outage must not hold up a shutdown.
    await this.whileConnected(removed);
  }

  /** Returns the id for its request. The inbox stays open for it, even if its namespace closes. */
  addRequest(request: PendingRequest): string {
    const requestId = String(++this.lastRequest);
    if (this.requests.size === 0) this.client.on("reconnect", this.onReconnect);
    this.requests.set(requestId, request);
    if (!this.subscription) void this.syncSubscription();
    return requestId;
  }

  removeRequest(requestId: string): void {
    this.requests.delete(requestId);
    if (this.requests.size === 0) this.client.off("reconnect", this.onReconnect);
    if (!this.isNeeded) void this.syncSubscription();
  }

  /** The other servers' inboxes. */
  peers(group: string): Promise<string[]> {
    return this.outlet.peers(group);
  }

  /** Throws only for what cannot be encoded. */
  publishOrThrow(
    group: string,
    message: ServerMessage,
    onFailure: ReportError = this.report,
  ): void {
    this.outlet.publish(group, encodeMessage(message), onFailure);
  }

  publish(group: string, message: ServerMessage, onFailure: ReportError = this.report): void {
    try {
      this.publishOrThrow(group, message, onFailure);
    } catch (error) {
      onFailure(error);
    }
  }

  answer(inbox: string, response: ClusterResponse): void {
    this.send(inbox, response).catch((error: unknown) => {
      this.report(error);
      // One client's lost acknowledgement must not end the wait for the others'.
      if (response.type === MessageType.BROADCAST_ACK) return;
      this.sendNoAnswer(inbox, { requestId: response.data.requestId, problem: messageOf(error) });
    });
  }

  /** If this fails too, the requester's deadline tells it. */
  private sendNoAnswer(inbox: string, data: NoAnswer["data"]): void {
    this.send(inbox, { uid: this.inbox, type: "excuse", data }).catch(() => {});
  }

  private async send(inbox: string, message: Answer): Promise<void> {
    const body = encodeMessage(message);
    await this.outlet.inTurn(() => this.client.send(inbox, body));
  }

  /** Its namespace may be back before the requester reads the group again, and sees that it had left. */
  private decline(encoded: EncodedMessage): void {
    const { uid, data } = decodeMessage(encoded, "") as {
      uid: string;
      data: { requestId?: string };
    };
    if (data.requestId !== undefined) this.sendNoAnswer(uid, { requestId: data.requestId });
  }

  private readonly receive = ({ body, group }: Message): void => {
    try {
      const encoded = body as EncodedMessage;
      if (group === undefined) {
        const response = decodeMessage(encoded, "") as Answer;
        this.requests.get(response.data.requestId)?.receive(response);
      } else if (encoded[0] !== this.inbox) {
        const member = this.members.get(group);
        if (!member) return this.decline(encoded);
        if (!concerns(encoded, member.rooms)) return;
        member.receive(decodeMessage(encoded, member.nsp.name) as ClusterMessage);
      }
    } catch (error) {
      this.report(error);
    }
  };

  /** After a restart, a server that is not back yet would pass for one that has ended. */
  private readonly onReconnect = ({ resumed }: { resumed: boolean }): void => {
    if (resumed) return;
    const message = "The link to the broker ended before the other servers answered. Ask again.";
    for (const request of this.requests.values()) {
      request.fail(new HeadraceError("OUTCOME_UNKNOWN", message));
    }
  };

  private watchMemberships(): void {
    if (!SessionClient.isOne(this.client)) return;
    const { onLeft } = SessionClient.sessionOf(this.client).memberships;
    if (this.members.size > 0) onLeft.set(this.inbox, this.onLeft);
    else onLeft.delete(this.inbox);
  }

  /** A purge dissolves the groups, whoever asked for it. */
  private readonly onLeft = (group: string): void => {
    if (!this.members.has(group)) return;
    if (this.discards.has(group)) return void this.syncMembership(group);
    const { isClustered } = SessionClient.sessionOf(this.client).link;
    const rejoined = sleep(REJOIN_AFTER_MS).then(() => this.syncMembership(group));
    this.outlet.groupDissolved(group, isClustered, rejoined);
    for (const request of [...this.requests.values()]) request.groupDissolved(group);
  };

  private get isNeeded(): boolean {
    return this.members.size > 0 || this.requests.size > 0;
  }

  private syncMembership(group: string): Promise<void> {
    return this.retry(() =>
      this.members.has(group) ? this.client.groupAdd(group, this.inbox) : this.discard(group),
    );
  }

  private async discard(group: string): Promise<void> {
    const { discards } = this;
    discards.set(group, (discards.get(group) ?? 0) + 1);
    try {
      await this.client.groupDiscard(group, this.inbox);
    } finally {
      const left = discards.get(group)! - 1;
      if (left > 0) discards.set(group, left);
      else discards.delete(group);
    }
  }

  private syncSubscription(): Promise<void> {
    const step = async (): Promise<void> => {
      if (this.isNeeded) {
        this.subscription ??= await this.client.subscribe(this.inbox, this.receive);
      } else if (this.subscription) {
        const { subscription } = this;
        this.subscription = undefined;
        await subscription.unsubscribe();
        // Without the permission to purge, what is left expires.
        if (!this.isNeeded) await this.client.purge(this.inbox).catch(() => {});
      }
    };
    return (this.subscriptionSync = this.subscriptionSync.then(() => this.retry(step)));
  }

  /** Repeats a step through an outage. Each attempt works from what is wanted by then. */
  private async retry(step: () => Promise<void>): Promise<void> {
    for (;;) {
      try {
        return await step();
      } catch (error) {
        const { code } = error as HeadraceError;
        // A closed client has left everything already.
        if (code !== "CLOSED" || this.isNeeded) this.report(error);
        if (LASTING_FAILURES.includes(code)) return;
      }
      await sleep(RETRY_MS, undefined, { ref: false });
    }
  }

  private async whileConnected(work: Promise<void>): Promise<void> {
    const isOver = work.then(() => true);
    // Polled, since thousands of namespaces may close at once, and each would add a listener.
    for (let tries = 0; tries < 4 && this.client.connected; tries++) {
      if (await Promise.race([isOver, sleep(RETRY_MS, false, { ref: false })])) return;
    }
  }
}
