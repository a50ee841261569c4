import { HeadraceError } from "../api/errors";
import { clockMs } from "../util/clock";
import * as ops from "../wire/ops";
import type { IncomingOp } from "../wire/read-batch";
import type { Arrival } from "./link/broker-clock";
import type { Link } from "./link/link";
import { Operation } from "./link/operation";
import type { Deferred, Outbox } from "./link/outbox";
import type { RefusedRestorations } from "./link/refused-restorations";

interface Membership {
  group: string;
  channel: string;
  /** On the broker's clock. */
  expiresAt: number;
  arrival: Arrival;
  capacity: number;
}

class Restoration extends Operation {
  report: ((refusal?: HeadraceError) => void) | undefined;

  override confirmed(): void {
    this.report?.();
  }

  override refused(error: HeadraceError): void {
    this.report?.(error);
    this.report = undefined;
  }
}

/** Joined by the one character that neither can hold. */
function keyOf(group: string, channel: string): string {
  return `${group}*${channel}`;
}

/** The memberships of this client's own channels, as the broker last told them. */
export class Memberships implements Deferred {
  /** By channel: told when a membership of it ends, whatever ended it. */
  readonly onLeft = new Map<string, (group: string) => void>();
  private readonly known = new Map<string, Membership>();
  private readonly left: { channel: string; group: string }[] = [];
  private unconfirmedSerial: number | undefined;
  /** Those that the broker has yet to take back, each with its latest try. */
  private readonly restoring = new Map<Membership, Operation>();

  constructor(
    private readonly outbox: Outbox,
    private readonly link: Link,
    private readonly refusedRestorations: RefusedRestorations,
    private readonly warn: (warning: Error) => void,
  ) {}

  handle(op: IncomingOp): void {
    const { joined, group, channel, serial, capacity, expiresAt } = ops.readMembershipChange(op);
    const key = keyOf(group, channel);
    this.forget(key);
    if (joined)
      this.known.set(key, { group, channel, capacity, expiresAt, arrival: this.link.arrival });
    if (this.unconfirmedSerial === undefined) this.outbox.defer(this);
    this.unconfirmedSerial = serial;
    if (!joined && this.onLeft.has(channel)) this.left.push({ channel, group });
  }

  /** Called after each batch's confirmations, so that what is still unconfirmed was applied later. */
  reportLeft(): void {
    if (this.left.length === 0) return;
    for (const { channel, group } of this.left.splice(0)) this.onLeft.get(channel)?.(group);
  }

  flush(): void {
    this.outbox.add(new Operation(ops.noted({ serial: this.unconfirmedSerial! })));
    this.unconfirmedSerial = undefined;
  }

  restore(): void {
    // An earlier link's restorations that were never sent may be out of date.
    for (const op of this.restoring.values()) op.withdraw();
    this.restoring.clear();
    for (const membership of this.known.values()) this.restoreOne(membership);
  }

  /** The broker may send no word of the end of a membership that it has not taken back. */
  discarding(group: string, channel: string): void {
    const key = keyOf(group, channel);
    const membership = this.known.get(key);
    if (membership && this.restoring.has(membership)) this.forget(key);
  }

  private forget(key: string): void {
    const membership = this.known.get(key);
    if (!membership) return;
    this.known.delete(key);
    this.restoring.get(membership)?.withdraw();
    this.endRestoring(membership);
  }

  private endRestoring(membership: Membership): void {
    this.restoring.delete(membership);
    this.refusedRestorations.forget(membership);
  }

  private restoreOne(membership: Membership): void {
    const { group, channel, capacity, expiresAt, arrival } = membership;
    const leftMs = arrival.toLocal(expiresAt) - clockMs();
    if (leftMs <= 0) return this.forget(keyOf(group, channel));
    const op = new Restoration(
      ops.groupRestore({
        group: Buffer.from(group),
        channel: Buffer.from(channel),
        capacity,
        ttlMs: expiresAt === Infinity ? 0 : Math.ceil(leftMs),
      }),
    );
    op.report = (refusal) => {
      if (this.restoring.get(membership) !== op) return;
      if (refusal) this.onRefused(membership, refusal);
      else this.endRestoring(membership);
    };
    this.restoring.set(membership, op);
    this.outbox.add(op, true);
  }

  private onRefused(membership: Membership, cause: HeadraceError): void {
    const { group, channel } = membership;
    if (cause.code === "BROKER_FULL") {
      const subject = `The membership of ${channel} in group ${group}`;
      return this.refusedRestorations.retryLater(membership, subject, cause, () =>
        this.restoreOne(membership),
      );
    }
    this.forget(keyOf(group, channel));
    const message = `${channel} was not restored to group ${group}. ${cause.message}`;
    this.warn(new HeadraceError(cause.code, message, { cause }));
  }
}
