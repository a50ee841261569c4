import type { ClusterResponse } from "socket.io-adapter";
import { HeadraceError } from "../api/errors";
import { startTimeout } from "../util/deadline";
import { clearTimeout, queueMicrotask, setTimeout } from "../util/timers";
import type { Answer, ServerMessage } from "./encoding";
import type { PendingRequest, Hub } from "./hub";

const RECOUNT_MS = 200;

export interface Question {
  timeoutMs: number;
  newMessage(requestId: string): ServerMessage;
  /** Returns whether its sender has now answered. */
  onResponse(response: ClusterResponse): boolean;
  /** Whether responses are still due although every server has answered. */
  expectsMore?(): boolean;
  /** Called once: when every living server has answered, or with the reason why not. */
  onOutcome(error?: Error): void;
}

/**
 * Puts a question to the other servers, and waits for each by name. One that dies stays in the
 * group for the broker's grace period, so the group is read again for as long as any is silent.
 */
export class ServerQuery implements PendingRequest {
  private readonly requestId: string;
  private readonly cancelTimeout: () => void;
  private readonly answered = new Set<string>();
  private awaited: Set<string> | undefined;
  private recount: NodeJS.Timeout | undefined;
  private isDecided = false;

  constructor(
    private readonly hub: Hub,
    private readonly group: string,
    private readonly question: Question,
  ) {
    this.requestId = hub.addRequest(this);
    this.cancelTimeout = startTimeout(question.timeoutMs, () => this.fail(this.timeoutError()));
    // Counted first, so that whoever is awaited was a member in time to get the question.
    this.count();
    hub.publish(group, question.newMessage(this.requestId), (error) => {
      hub.report(error);
      // The caller is never called back before its call returns.
      queueMicrotask(() => this.fail(error));
    });
  }

  receive(response: Answer): void {
    if (response.type === "excuse" && response.data.problem !== undefined) {
      const message = `Another server could not send its answer: ${response.data.problem}`;
      return this.fail(new HeadraceError("REMOTE_ERROR", message));
    }
    try {
      if (response.type !== "excuse" && !this.question.onResponse(response)) return;
      this.answered.add(response.uid);
      this.awaited?.delete(response.uid);
    } finally {
      this.check();
    }
  }

  fail(error: unknown): void {
    this.end();
    this.decide(error as Error);
  }

  /** Answers may have been purged. Before the first count, the hub repeats or fails the question. */
  groupDissolved(group: string): void {
    if (group !== this.group || !this.awaited) return;
    const message = "The broker was purged before the other servers answered. Ask again.";
    this.fail(new HeadraceError("OUTCOME_UNKNOWN", message));
  }

  private count(): void {
    this.hub.peers(this.group).then(
      (peers) => {
        if (this.isDecided) return;
        const isSilent = (peer: string): boolean => this.awaited?.has(peer) ?? true;
        this.awaited = new Set(peers.filter((peer) => isSilent(peer) && !this.answered.has(peer)));
        this.check();
        this.countLater();
      },
      // Once the servers are known, their answers may yet arrive.
      (error: unknown) => (this.awaited ? this.countLater() : this.fail(error)),
    );
  }

  private countLater(): void {
    if (!this.isDecided) this.recount = setTimeout(() => this.count(), RECOUNT_MS);
  }

  private check(): void {
    if (this.awaited?.size !== 0) return;
    this.decide();
    if (!this.question.expectsMore?.()) this.end();
  }

  private decide(error?: Error): void {
    if (this.isDecided) return;
    this.isDecided = true;
    clearTimeout(this.recount);
    try {
      this.question.onOutcome(error);
    } catch (thrown) {
      this.hub.report(thrown);
    }
  }

  private end(): void {
    this.cancelTimeout();
    this.hub.removeRequest(this.requestId);
  }

  private timeoutError(): HeadraceError {
    const { answered, awaited } = this;
    const cause = awaited
      ? `only ${answered.size} responses received out of ${answered.size + awaited.size}`
      : "the broker did not list the servers";
    return new HeadraceError("TIMEOUT", `timeout reached: ${cause}`);
  }
}
