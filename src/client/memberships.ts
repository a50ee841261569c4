import { HeadraceError } from "../api/errors";
import { clockMs } from "../util/clock";
import * as ops from "../wire/ops";
import type { IncomingOp } from "../wire/read-batch";
import type { Arrival } from "./link/broker-clock";
import type { Link } from "./link/link";
import { Operation } from "./link/operation";
import type { Deferred, Outbox } from "./link/outbox";

interface Membership {
  group: string;
  channel: string;
  /** On the broker's clock. */
  expiresAt: number;
  arrival: Arrival;
  capacity: number;
}

class Restoration extends Operation {
  onRefused: ((error: HeadraceError) => void) | undefined;

  override refused(error: HeadraceError): void {
    this.onRefused?.(error);
  }
}

/** The memberships of this client's own channels, as the broker last told them. */
export class Memberships implements Deferred {
  /** By channel: told when a membership of it ends, whatever ended it. */
  readonly onLeft = new Map<string, (group: string) => void>();
  /** By group and channel, joined by the one character that neither can hold. */
  private readonly known = new Map<string, Membership>();
  private readonly left: { channel: string; group: string }[] = [];
  private unconfirmedSerial: number | undefined;
  private restorations: Operation[] = [];

  constructor(
    private readonly outbox: Outbox,
    private readonly link: Link,
    private readonly warn: (warning: Error) => void,
  ) {}

  handle(op: IncomingOp): void {
    const { joined, group, channel, serial, capacity, expiresAt } = ops.readMembershipChange(op);
    const key = `${group}*${channel}`;
    if (!joined) this.known.delete(key);
    else this.known.set(key, { group, channel, capacity, expiresAt, arrival: this.link.arrival });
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
    for (const op of this.restorations) op.withdraw();
    this.restorations = [];
    const now = clockMs();
    for (const [key, { group, channel, capacity, expiresAt, arrival }] of this.known) {
      const leftMs = arrival.toLocal(expiresAt) - now;
      if (leftMs <= 0) {
        this.known.delete(key);
        continue;
      }
      const op = new Restoration(
        ops.groupRestore({
          group: Buffer.from(group),
          channel: Buffer.from(channel),
          capacity,
          ttlMs: expiresAt === Infinity ? 0 : Math.ceil(leftMs),
        }),
      );
      op.onRefused = (cause) => {
        this.known.delete(key);
        const message = `${channel} was not restored to group ${group}. ${cause.message}`;
        this.warn(new HeadraceError(cause.code, message, { cause }));
      };
      this.restorations.push(op);
      this.outbox.add(op, true);
    }
  }
}
