import { createHash } from "node:crypto";
import {
  type ClusterMessage,
  type ClusterResponse,
  MessageType,
  type Room,
} from "socket.io-adapter";
import type { Client, Message, Subscription } from "../api/client";
import { HeadraceError, messageOf } from "../api/errors";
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
}

/**
 * One Socket.IO server's place in the cluster: a single inbox, which is a member of one group for
 * each namespace. With a single queue, what another server does stays in order across namespaces.
 */
export class Hub {
  readonly inbox: string;
  private readonly members = new Map<string, Member>();
  private readonly requests = new Map<string, PendingRequest>();
  private lastRequest = 0;
  private subscription: Subscription | undefined;
  private subscriptionSync: Promise<void> = Promise.resolve();

  constructor(
    readonly client: Client,
    private readonly key: string,
    readonly report: ReportError,
  ) {
    this.inbox = client.newChannel(key);
  }

  /** A namespace starts with a slash, so a digest cannot be mistaken for one. */
  groupOf(namespace: string): string {
    const readable = `${this.key}#${namespace}`;
    if (nameProblem(readable) === undefined) return readable;
    return `${this.key}#${createHash("sha256").update(namespace, "utf16le").digest("hex")}`;
  }

  async join(member: Member): Promise<void> {
    this.members.set(member.group, member);
    await Promise.all([this.syncMembership(member.group), this.syncSubscription()]);
  }

  async leave(member: Member): Promise<void> {
    if (this.members.get(member.group) !== member) return;
    this.members.delete(member.group);
    const removed = this.syncMembership(member.group).then(() => this.syncSubscription());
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
  async peers(group: string): Promise<string[]> {
    return (await this.client.groupMembers(group)).filter((inbox) => inbox !== this.inbox);
  }

  /** Throws only for what cannot be encoded. */
  publishOrThrow(
    group: string,
    message: ServerMessage,
    onFailure: ReportError = this.report,
  ): void {
    // Not a post, whose failures would be mixed up with the application's own in `confirm`.
    this.client.groupSend(group, encodeMessage(message)).catch(onFailure);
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
    await this.client.send(inbox, encodeMessage(message));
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

  private get isNeeded(): boolean {
    return this.members.size > 0 || this.requests.size > 0;
  }

  private syncMembership(group: string): Promise<void> {
    return this.retry(() =>
      this.members.has(group)
        ? this.client.groupAdd(group, this.inbox)
        : this.client.groupDiscard(group, this.inbox),
    );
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
