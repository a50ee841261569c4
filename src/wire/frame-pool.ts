// V8 answers a stream of large buffers with full collections, so large frames share a few.

export const MIN_POOLED_BYTES = 16 * 1024;
const MAX_POOLED_BYTES = 1024 * 1024;
const MAX_SPARES_OF_A_SIZE = 32;
const MAX_SPARE_BYTES_OF_A_SIZE = 4 * 1024 * 1024;

/** By the exponent of their size, which is a power of two. */
const spares: ArrayBufferLike[][] = Array.from({ length: 32 }, () => []);

const isPooled = (size: number): boolean => size > MIN_POOLED_BYTES && size <= MAX_POOLED_BYTES;
const exponentFor = (size: number): number => 32 - Math.clz32(size - 1);

export function allocateFrame(size: number): Buffer {
  if (!isPooled(size)) return Buffer.allocUnsafe(size);
  const exponent = exponentFor(size);
  const memory = spares[exponent]!.pop() ?? Buffer.allocUnsafeSlow(1 << exponent).buffer;
  return Buffer.from(memory, 0, size);
}

/** Nothing may use the frame afterwards. */
export function recycleFrame(frame: Buffer): void {
  if (!isPooled(frame.length)) return;
  const alike = spares[exponentFor(frame.length)]!;
  const most = Math.min(MAX_SPARES_OF_A_SIZE, MAX_SPARE_BYTES_OF_A_SIZE / frame.buffer.byteLength);
  if (alike.length < most) alike.push(frame.buffer);
}
