const MIN_SLOTS = 256;
const MAX_ID = 2 ** 30;

/**
 * The open calls, by id. A Map that is added to and deleted from all the time keeps replacing its
 * storage, and the old storage makes ended calls outlive the young generation.
 */
export class CallTable<Call extends { readonly id: number }> {
  /** A call's place is the low bits of its id. At most half are taken. */
  private slots = new Array<Call | undefined>(MIN_SLOTS);
  private size = 0;
  private lastId = 0;

  /** An id whose slot is free, for the call that is added next. */
  nextId(): number {
    if (2 * this.size >= this.slots.length) {
      const calls = this.all();
      this.slots = new Array<Call | undefined>(2 * this.slots.length);
      for (const call of calls) this.slots[this.slotOf(call.id)] = call;
    }
    do this.lastId = (this.lastId % MAX_ID) + 1;
    while (this.slots[this.slotOf(this.lastId)]);
    return this.lastId;
  }

  add(call: Call): void {
    this.slots[this.slotOf(call.id)] = call;
    this.size++;
  }

  get(id: number): Call | undefined {
    const call = this.slots[this.slotOf(id)];
    return call?.id === id ? call : undefined;
  }

  /** Returns whether it was there. */
  delete(call: Call): boolean {
    if (this.get(call.id) !== call) return false;
    this.slots[this.slotOf(call.id)] = undefined;
    if (--this.size === 0 && this.slots.length > MIN_SLOTS) this.slots.length = MIN_SLOTS;
    return true;
  }

  /** In the order of their ids. */
  all(): Call[] {
    return this.slots.filter((call) => call !== undefined).sort((a, b) => a.id - b.id);
  }

  private slotOf(id: number): number {
    return id & (this.slots.length - 1);
  }
}
