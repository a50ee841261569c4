import { queueMicrotask } from "../../util/timers";

/** A signal's listeners are the application's code, which must not run while a batch is half read. */
export class PendingAborts {
  private pending: [AbortController, Error][] = [];

  /** It is aborted by the next `run`, or else in a microtask. */
  add(controller: AbortController, reason: Error): void {
    if (this.pending.push([controller, reason]) === 1) queueMicrotask(() => this.run());
  }

  run(): void {
    if (this.pending.length === 0) return;
    const { pending } = this;
    this.pending = [];
    for (const [controller, reason] of pending) controller.abort(reason);
  }
}
