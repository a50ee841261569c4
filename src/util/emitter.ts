import { EventEmitter } from "node:events";
import { clockMs } from "./clock";
import { queueMicrotask } from "./timers";

const UNHANDLED_WARNING_EVERY_MS = 1000;

/** Events that reach listeners outside the library's own call stack, so that none can disturb it. */
export class Emitter extends EventEmitter {
  #warnedAt = -Infinity;

  protected emitLater(event: string, ...args: unknown[]): void {
    queueMicrotask(() => {
      if (this.emit(event, ...args) || event !== "warning") return;
      // With nobody listening, a loss must still not be silent.
      if (clockMs() - this.#warnedAt < UNHANDLED_WARNING_EVERY_MS) return;
      this.#warnedAt = clockMs();
      process.emitWarning((args[0] as Error).message, "HeadraceWarning");
    });
  }
}
