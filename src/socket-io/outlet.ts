import type { Client } from "../api/client";
import { HeadraceError } from "../api/errors";
import { clearTimeout, setTimeout, sleep } from "../util/timers";
import type { EncodedMessage } from "./encoding";
import type { ReportError } from "./reporter";

/** After a purge, the groups stay empty for this long: what was on its way then reaches nobody. */
export const REJOIN_AFTER_MS = 50;
/** The other servers hear of a purge when this one does, and should be back this soon after it is. */
const HOLD_AFTER_REJOIN_MS = 200;
/** Repeated purges, or a rejoin that fails, must not stop all sending. */
const MAX_HOLD_MS = 1000;

interface Publication {
  readonly serial: number;
  readonly group: string;
  readonly body: EncodedMessage;
  readonly sent: Promise<void>;
  readonly onFailure: ReportError;
  /** It is certain that no other server got it. */
  reachedNobody: boolean;
}

interface Hold {
  readonly limit: NodeJS.Timeout;
  /** The dissolved groups that it still waits for. */
  groups: number;
  /** What was under way when its group was dissolved. */
  readonly cutOff: Set<Publication>;
  readonly waiting: (() => void)[];
}

/**
 * What a server sends to the others. After a purge it holds everything back, in order, while they
 * rejoin, and then repeats what is known to have found its group empty.
 */
export class Outlet {
  /** All that is unconfirmed, and what was sent just before it. */
  private readonly recent: Publication[] = [];
  private lastSerial = 0;
  private hold: Hold | undefined;

  constructor(
    private readonly client: Client,
    private readonly inbox: string,
  ) {}

  publish(group: string, body: EncodedMessage, onFailure: ReportError): void {
    if (this.hold) return void this.hold.waiting.push(() => this.publish(group, body, onFailure));
    // Not a post, whose failures would be mixed up with the application's own in `confirm`.
    const sent = this.client.groupSend(group, body);
    const serial = ++this.lastSerial;
    const publication = { serial, group, body, sent, onFailure, reachedNobody: false };
    sent.catch(onFailure);
    if (this.recent.push(publication) === 1) this.forgetWhenConfirmed();
  }

  /** Runs the work at once unless there is a hold. The work must reject, and not throw. */
  inTurn<Result>(work: () => Promise<Result>): Promise<Result> {
    const { hold } = this;
    return hold ? new Promise((resolve) => hold.waiting.push(() => resolve(work()))) : work();
  }

  /** The other servers' inboxes. */
  async peers(group: string): Promise<string[]> {
    for (;;) {
      const peers = await this.inTurn(() => this.peersNow(group));
      if (!this.hold) return peers;
    }
  }

  /** In a cluster, a message may have reached another broker before the purge did. */
  groupDissolved(group: string, isClustered: boolean, rejoined: Promise<void>): void {
    const { cutOff } = this.holdUntilAfter(rejoined);
    const underWay = this.recent.filter((publication) => publication.group === group);
    for (const publication of underWay) {
      cutOff.add(publication);
      publication.sent.catch(() => cutOff.delete(publication));
    }
    if (underWay.length === 0 || isClustered) return;
    // This is asked after they were sent, so whoever got one is listed.
    const peers = this.peersNow(group);
    for (const publication of underWay) {
      // Of two settled promises the first wins. One that is confirmed already may predate the purge.
      const isLater = Promise.race([publication.sent, Promise.resolve(true)]);
      Promise.all([isLater, peers]).then(
        ([later, { length }]) => (publication.reachedNobody ||= later === true && length === 0),
        // It is then reported as uncertain.
        () => {},
      );
    }
  }

  /** Only the latest is watched, since the broker confirms in order. A refusal may come out of turn. */
  private forgetWhenConfirmed(): void {
    const { recent } = this;
    const last = recent.length - 1;
    const forgetFrom = (first: number): void => {
      recent.splice(first, last + 1 - first);
      if (recent.length > 0) this.forgetWhenConfirmed();
    };
    recent[last]!.sent.then(
      () => forgetFrom(0),
      () => forgetFrom(last),
    );
  }

  private async peersNow(group: string): Promise<string[]> {
    return (await this.client.groupMembers(group)).filter((inbox) => inbox !== this.inbox);
  }

  /** A broker that is slow to take this server's rejoin is as slow for the others. */
  private holdUntilAfter(rejoined: Promise<void>): Hold {
    const hold = (this.hold ??= {
      limit: setTimeout(() => this.endHold(), MAX_HOLD_MS),
      groups: 0,
      cutOff: new Set(),
      waiting: [],
    });
    hold.groups++;
    void rejoined.then(async () => {
      await sleep(HOLD_AFTER_REJOIN_MS);
      if (--hold.groups === 0 && this.hold === hold) this.endHold();
    });
    return hold;
  }

  private endHold(): void {
    const { limit, cutOff, waiting } = this.hold!;
    clearTimeout(limit);
    this.hold = undefined;
    const inOrder = [...cutOff].sort((a, b) => a.serial - b.serial);
    for (const { group, body, onFailure, reachedNobody } of inOrder) {
      if (reachedNobody) this.publish(group, body, onFailure);
    }
    for (const run of waiting) run();
    // Last, since this calls the application, which may send.
    const text =
      "The broker was purged as a message was sent, so other servers may have missed it.";
    for (const { onFailure, reachedNobody } of inOrder) {
      if (!reachedNobody) onFailure(new HeadraceError("OUTCOME_UNKNOWN", text));
    }
  }
}
