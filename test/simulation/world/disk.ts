import { SimulatedDisk } from "./addon";
import type { Random } from "./random";

/** What the data directory is on. */
export class Disk {
  readonly native = new SimulatedDisk();
  hasBeenFull = false;
  /** Spells of being full may overlap. */
  private spells = 0;

  get isFull() {
    return this.spells > 0;
  }

  fill(spareBytes: number) {
    this.spells++;
    this.hasBeenFull = true;
    this.native.fill(spareBytes);
  }

  free() {
    if (--this.spells === 0) this.native.free();
  }

  /** Some of what was written and not synced is lost. */
  cutPower(random: Random) {
    this.native.cutPower(random.between(0, 1e9), random.pick([0, 50, 97]));
  }
}
