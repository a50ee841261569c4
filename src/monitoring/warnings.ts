import { EventEmitter } from "node:events";
import type { BrokerEvents, BrokerWarning, WarningKind } from "../api/broker";
import { clockMs } from "../util/clock";
import { escapeControls } from "../util/names";
import { queueMicrotask } from "../util/timers";

const REPEAT_MS = 10_000;

/** A broker's `warning` events, each kind at a limited rate. */
export class Warnings {
  readonly events = new EventEmitter<BrokerEvents>();
  private readonly emittedAt = new Map<WarningKind, number>();
  private readonly held = new Map<WarningKind, { count: number; text: string }>();
  private readonly printed = new Set<WarningKind>();

  get hasListener(): boolean {
    return this.events.listenerCount("warning") > 0;
  }

  isDue(kind: WarningKind): boolean {
    return clockMs() - (this.emittedAt.get(kind) ?? -Infinity) >= REPEAT_MS;
  }

  emit(kind: WarningKind, count: number, text: string, channels: string[] = []): void {
    this.emittedAt.set(kind, clockMs());
    const details = { name: "HeadraceWarning", kind, count, channels };
    const warning: BrokerWarning = Object.assign(new Error(escapeControls(text)), details);
    // Outside the library's own call stack, so that no listener can disturb it.
    queueMicrotask(() => this.events.emit("warning", warning));
  }

  /** One occurrence. Those that come too soon are counted into the kind's next warning. */
  report(kind: WarningKind, text: string): void {
    this.held.set(kind, { count: (this.held.get(kind)?.count ?? 0) + 1, text });
    if (this.hasListener) {
      this.release();
    } else if (!this.printed.has(kind)) {
      // An extension's peer may have no other way to learn of its fault.
      this.printed.add(kind);
      const advice = `Use broker.on("warning") to hear of more.`;
      process.emitWarning(`${escapeControls(text)} ${advice}`, "HeadraceWarning");
    }
  }

  release(evenIfEarly = false): void {
    for (const [kind, { count, text }] of this.held) {
      if (!evenIfEarly && !this.isDue(kind)) continue;
      this.held.delete(kind);
      this.emit(kind, count, count > 1 ? `${text} (The latest of ${count}.)` : text);
    }
  }
}
