import { HeadraceError } from "../api/errors";
import { clockMs } from "../util/clock";
import type { IncomingOp } from "../wire/read-batch";
import { OpKind } from "../wire/schema";
import type { BrokerClock } from "./link/broker-clock";
import { Operation } from "./link/operation";
import type { Deferred, Outbox } from "./link/outbox";

interface Membership {
  group: string;
  channel: string;
  expiresAt: number;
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
  /** By group and channel, joined by the one character that neither can hold. */
  private readonly known = new Map<string, Membership>();
  private unconfirmedSerial: number | undefined;
  private restorations: Operation[] = [];

  constructor(
    private readonly outbox: Outbox,
    private readonly clock: BrokerClock,
    private readonly warn: (warning: Error) => void,
  ) {}

  handle({ kind, name: group, other: channel, ms, number, amount: capacity }: IncomingOp): void {
    const key = `${group}*${channel}`;
    if (kind === OpKind.Left) this.known.delete(key);
    else this.known.set(key, { group, channel, capacity, expiresAt: this.clock.toLocal(ms) });
    if (this.unconfirmedSerial === undefined) this.outbox.defer(this);
    this.unconfirmedSerial = number;
  }

  flush(): void {
    this.outbox.add(new Operation(OpKind.Noted, { number: this.unconfirmedSerial }));
    this.unconfirmedSerial = undefined;
  }

  restore(): void {
    // An earlier link's restorations that were never sent may be out of date.
    for (const op of this.restorations) op.withdraw();
    this.restorations = [];
    const now = clockMs();
    for (const [key, { group, channel, capacity, expiresAt }] of this.known) {
      if (expiresAt <= now) {
        this.known.delete(key);
        continue;
      }
      const op = new Restoration(OpKind.GroupRestore, {
        name: Buffer.from(group),
        other: Buffer.from(channel),
        amount: capacity,
        ms: expiresAt === Infinity ? 0 : Math.ceil(expiresAt - now),
      });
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
