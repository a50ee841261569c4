import type { HeadraceError } from "../../api/errors";
import { Operation } from "../../client/link/operation";
import { OpKind } from "../../wire/schema";
import * as ops from "../ops/forwarded-ops";
import { fieldsOf } from "../ops/parcel";
import type { PendingOp } from "../ops/pending-op";

/** An op that the bridge applies here for somebody else, who gets the answers. */
export class ProxiedOp extends Operation {
  private isWaiting = false;

  constructor(
    private readonly pending: PendingOp,
    /** Called once, when the broker no longer holds the op itself. */
    private onApplied: (() => void) | undefined,
  ) {
    super(fieldsOf(pending.op));
  }

  override confirmed(): void {
    if (this.isWaiting) return;
    this.applied();
    if (this.count === 0) this.pending.answer(ops.result());
    else if (this.kind !== OpKind.Request) this.pending.accept();
  }

  override progressed(done: number): boolean {
    // An op without messages waits for the disk, and ends with a Result or a Refused.
    if (this.count === 0) return (this.isWaiting = true);
    if (done > this.pending.done) this.pending.accept(done);
    if (done === this.count) this.applied();
    return (this.isWaiting = done < this.count);
  }

  override refused(error: HeadraceError, first: number, count: number): void {
    this.pending.done = first;
    this.pending.refuse(error, count);
    if (first + count === this.count) this.applied();
  }

  override answered(report: Uint8Array): void {
    this.applied();
    this.pending.answer(report.length > 0 ? ops.encodedResult(report) : ops.result());
  }

  override abandoned(error: HeadraceError): void {
    this.withdraw();
    this.pending.refuse(error);
    this.applied();
  }

  private applied(): void {
    this.onApplied?.();
    this.onApplied = undefined;
  }
}
