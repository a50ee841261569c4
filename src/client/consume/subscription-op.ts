import type { HeadraceError } from "../../api/errors";
import { Operation } from "../link/operation";

/** A subscribe or unsubscribe. It reports how it went to one callback, and is never withdrawn by itself. */
export class SubscriptionOp extends Operation {
  report: ((error?: HeadraceError, linkEnded?: boolean) => void) | undefined;
  /** Fetched messages that only this op can give back. */
  atRisk = 0;
  private isWaiting = false;

  override get mustBeDelivered(): boolean {
    return this.atRisk > 0;
  }
  override confirmed(): void {
    if (!this.isWaiting) this.end();
  }
  override progressed(): boolean {
    return (this.isWaiting = true);
  }
  override answered(): void {
    this.end();
  }
  override refused(error: HeadraceError): void {
    this.end(error);
  }
  override abandoned(error: HeadraceError): void {
    this.report?.(error);
  }
  override lost(error: HeadraceError): void {
    this.end(error, true);
  }
  override outlivedLink(error: HeadraceError): void {
    // The messages were dropped with the link, and the new one knows nothing of them.
    if (this.atRisk > 0) this.end(error, true);
  }

  private end(error?: HeadraceError, linkEnded?: boolean): void {
    const { report } = this;
    this.report = undefined;
    report?.(error, linkEnded);
  }
}
