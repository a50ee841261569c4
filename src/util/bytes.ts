/** Unlike `Buffer.from`, it shares no pool: it pins nothing else, and may be given to another thread. */
export function ownCopyOf(bytes: Uint8Array): Buffer {
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  copy.set(bytes);
  return copy;
}
