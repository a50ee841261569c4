/** Unlike `Buffer.from`, it shares no pool: it pins nothing else, and may be given to another thread. */
export function ownCopyOf(bytes: Uint8Array): Buffer {
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  copy.set(bytes);
  return copy;
}

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

export function dataViewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Up to this size, a loop costs less than the objects that a native copy needs. */
const MAX_LOOPED_BYTES = 256;

export function copyBytes(
  source: DataView,
  from: number,
  target: DataView,
  to: number,
  size: number,
): void {
  if (size > MAX_LOOPED_BYTES) {
    const bytes = new Uint8Array(source.buffer, source.byteOffset + from, size);
    return new Uint8Array(target.buffer, target.byteOffset + to, size).set(bytes);
  }
  let at = 0;
  for (; at + 4 <= size; at += 4) target.setInt32(to + at, source.getInt32(from + at, true), true);
  for (; at < size; at++) target.setUint8(to + at, source.getUint8(from + at));
}
