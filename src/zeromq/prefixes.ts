export const MAX_PREFIXES = 10_000;
export const MAX_PREFIX_BYTES = 1024 * 1024;

/** One subscriber's prefixes. It counts its own repeats, and cancels a prefix only once. */
export class Prefixes {
  /** As Latin-1 text, which keeps every byte. */
  private readonly byLength = new Map<number, Set<string>>();
  private count = 0;
  private bytes = 0;

  /** False if there are now too many. */
  add(prefix: Buffer): boolean {
    const same = this.byLength.get(prefix.length) ?? new Set();
    const text = prefix.toString("latin1");
    if (same.has(text)) return true;
    this.byLength.set(prefix.length, same.add(text));
    this.count++;
    this.bytes += prefix.length;
    return this.count <= MAX_PREFIXES && this.bytes <= MAX_PREFIX_BYTES;
  }

  delete(prefix: Buffer): void {
    const same = this.byLength.get(prefix.length);
    if (!same?.delete(prefix.toString("latin1"))) return;
    if (same.size === 0) this.byLength.delete(prefix.length);
    this.count--;
    this.bytes -= prefix.length;
  }

  matches(frame: Uint8Array): boolean {
    if (this.byLength.has(0)) return true;
    const bytes = Buffer.from(frame.buffer, frame.byteOffset, frame.length);
    for (const [length, same] of this.byLength) {
      if (length <= bytes.length && same.has(bytes.toString("latin1", 0, length))) return true;
    }
    return false;
  }
}
