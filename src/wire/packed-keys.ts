// The keys of a run of messages travel end to end, each after its size in one byte.

/** Undefined for none. They take `maxBytes` at most. */
export function packKeys(keys: readonly string[], maxBytes: number): Uint8Array | undefined {
  if (keys.length === 0) return undefined;
  const packed = Buffer.allocUnsafe(maxBytes);
  let at = 0;
  for (const key of keys) {
    let size = 0;
    // A loop copies short ASCII faster than a call does.
    for (let code; size < key.length && (code = key.charCodeAt(size)) < 0x80;)
      packed[at + ++size] = code;
    if (size < key.length) size = packed.write(key, at + 1);
    packed[at] = size;
    at += 1 + size;
  }
  return packed.subarray(0, at);
}

/** Few handlers read a message's key, so each is decoded only then. */
export class PackedKeys {
  private readonly packed: Buffer;

  constructor(
    packed: Uint8Array,
    private readonly firstDelivery: number,
  ) {
    this.packed = Buffer.from(packed);
  }

  of(delivery: number): string {
    const { packed } = this;
    let start = 0;
    for (let number = this.firstDelivery; number < delivery; number++) start += 1 + packed[start]!;
    return packed.toString("utf8", start + 1, start + 1 + packed[start]!);
  }
}
