import { Fifo } from "../../util/fifo";
import type * as ops from "../../wire/ops";
import { rangesOf, readReport } from "../../wire/report";
import { OpKind } from "../../wire/schema";
import { Operation } from "../link/operation";
import type { Outbox } from "../link/outbox";

/** A broker whose disk has failed stores nothing more. Older outcomes are then not repeated. */
const MAX_UNSTORED_OPS = 65_536;

/** A registration that a new link may take up again. */
export interface Reclaimable {
  /** Its Reclaim, and what must follow that at once. */
  reclaimOps(): [ops.OutgoingOp, ...ops.OutgoingOp[]];
  /** The broker has answered with the bounds of the deliveries that are still this client's. */
  reclaimed(bounds: number[]): void;
}

interface Unstored {
  readonly source: Reclaimable;
  op: Operation;
  readonly error: Uint8Array | undefined;
}

class ReclaimOp extends Operation {
  constructor(
    private readonly source: Reclaimable,
    op: ops.OutgoingOp,
  ) {
    super(op);
  }

  override answered(report: Uint8Array): void {
    this.source.reclaimed(rangesOf(readReport(report)));
  }
  override refused(): void {
    this.source.reclaimed([]);
  }
  override outlivedLink(): void {
    this.withdraw();
  }
}

/**
 * Carries a client's deliveries over to a new link. The broker gives them back under their old
 * numbers, so a settlement that the last broker may not have stored is simply sent again.
 */
export class Reclaims {
  private readonly unstored = new Fifo<Unstored>();

  constructor(private readonly outbox: Outbox) {}

  /** For a Settle, an Unsubscribe or a Reclaim that has just been added to the outbox. */
  keepUntilStored(source: Reclaimable, op: Operation, error?: Uint8Array): void {
    this.unstored.push({ source, op, error });
    if (this.unstored.length > MAX_UNSTORED_OPS) this.unstored.shift();
  }

  get awaitsStoring(): boolean {
    return this.unstored.length > 0;
  }

  /** The broker has stored the changes of the link's ops before this ticket. */
  storedUpTo(ticket: number): void {
    for (let op; (op = this.unstored.at(0)?.op); this.unstored.shift()) {
      if (op.wasSent ? op.ticket >= ticket : op.kind !== OpKind.Skip) return;
    }
  }

  /** The first ops of a new link. `held` are the registrations that may have deliveries. */
  begin(held: Reclaimable[]): void {
    const settling = this.unstored.toArray().map(({ source }) => source);
    for (const source of new Set([...settling, ...held])) {
      const [reclaim, ...returns] = source.reclaimOps();
      const op = new ReclaimOp(source, reclaim);
      this.outbox.add(op, true);
      // It gives back what was fetched ahead, which another restart must not charge an attempt.
      this.keepUntilStored(source, op);
      for (const returning of returns) this.outbox.add(new Operation(returning));
    }
  }

  /** After the link's other restorations, and ahead of all that was never sent. */
  repeatSettlements(): void {
    for (const entry of this.unstored.drain()) {
      // The new link has a Reclaim of its own.
      if (entry.op.wasSent && entry.op instanceof ReclaimOp) continue;
      this.unstored.push(entry);
      if (!entry.op.wasSent) continue;
      entry.op = new Operation(entry.op);
      this.outbox.add(entry.op);
      if (entry.error) this.outbox.addMessage(entry.error, 0);
    }
  }

  /** The new link's broker is too old for it. */
  forgetAll(): void {
    this.unstored.drain();
  }
}
