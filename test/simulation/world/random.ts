import { createHash } from "node:crypto";

/** Every choice of a run, from one seed. */
export class Random {
  private pool = Buffer.alloc(0);
  private used = 0;
  private refills = 0;

  constructor(private readonly seed: number) {}

  bytes(count: number) {
    if (this.used + count > this.pool.length) {
      const hash = createHash("shake128", { outputLength: 4096 });
      this.pool = hash.update(`${this.seed} ${this.refills++}`).digest();
      this.used = 0;
    }
    return this.pool.subarray(this.used, (this.used += count));
  }

  fraction() {
    return this.bytes(4).readUInt32LE() / 2 ** 32;
  }

  chance(probability: number) {
    return this.fraction() < probability;
  }

  /** Both ends are included. */
  between(least: number, most: number) {
    return least + Math.floor(this.fraction() * (most - least + 1));
  }

  pick<Item>(items: readonly Item[]) {
    return items[this.between(0, items.length - 1)];
  }

  weighted<Item>(choices: readonly (readonly [weight: number, item: Item])[]) {
    let left = this.fraction() * choices.reduce((sum, [weight]) => sum + weight, 0);
    return choices.find(([weight]) => (left -= weight) < 0)![1];
  }
}
