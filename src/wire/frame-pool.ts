// V8 answers a stream of large buffers with full collections, so full frames share a few.

const POOLED_BYTES = 128 * 1024;
const MAX_SPARES = 32;

const spares: ArrayBufferLike[] = [];

function isPooled(size: number): boolean {
  return size > POOLED_BYTES / 2 && size <= POOLED_BYTES;
}

export function allocateFrame(size: number): Buffer {
  if (!isPooled(size)) return Buffer.allocUnsafe(size);
  return Buffer.from(spares.pop() ?? Buffer.allocUnsafeSlow(POOLED_BYTES).buffer, 0, size);
}

/** Nothing may use the frame afterwards. */
export function recycleFrame(frame: Buffer): void {
  if (isPooled(frame.length) && spares.length < MAX_SPARES) spares.push(frame.buffer);
}
