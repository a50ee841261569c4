import { encodeName } from "../../util/names";
import { Destination } from "./destination";

const MAX_IDLE = 250_000;
const SWEEP_MS = 1000;

/** The channels, or the groups, that are being sent to. Checking a name costs more than a send. */
export class Destinations<Run> {
  private readonly byName = new Map<string, Destination<Run>>();
  private sinceSweepMs = 0;

  get(name: string): Destination<Run> {
    const { byName } = this;
    let destination = byName.get(name);
    if (!destination) {
      // A copy, since a Buffer that is kept pins the whole pool slab that it was cut from.
      destination = new Destination(name, new Uint8Array(encodeName(name)));
      if (byName.size > 0 && byName.size % MAX_IDLE === 0) this.sweep(false);
      byName.set(name, destination);
    }
    destination.isRecent = true;
    return destination;
  }

  tick(elapsedMs: number): void {
    if ((this.sinceSweepMs += elapsedMs) >= SWEEP_MS) this.sweep(true);
  }

  private sweep(keepsRecent: boolean): void {
    this.sinceSweepMs = 0;
    for (const destination of this.byName.values()) {
      const isKept = destination.bytes > 0 || (keepsRecent && destination.isRecent);
      if (!isKept) this.byName.delete(destination.name);
      destination.isRecent = false;
    }
  }
}
