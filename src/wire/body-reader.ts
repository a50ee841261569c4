import { dataViewOf, ownCopyOf } from "../util/bytes";

/** Bytes in a body of up to this size are copied, so that they do not keep its frame. */
const MAX_COPIED_BODY_BYTES = 139;
/** The most that a kept string keeps in memory besides itself. */
const EXCERPT_BYTES = 1024;
/** A key that was used before is quicker to use again, since V8 has already looked it up. */
const recentKeys = new Array<string | undefined>(4096);
/** For each of them, its MessagePack in up to 8 words. */
const recentWords = new Int32Array(8 * recentKeys.length);
const DECLINED = new Error("The body is damaged, or holds something rare.");

/** Reads the MessagePack that Node and Python commonly write, and throws at anything else. */
export class BodyReader {
  private readonly view: DataView;
  private at = 0;
  private end = 0;
  /** Each item takes a byte, so a body's lengths cannot add up to more than its size. */
  private itemsLeft = 0;
  private copiesBytes = false;
  private wantsNumbers = false;
  /** A stretch of the bytes as Latin-1, since cutting a string costs far less than making one. */
  private excerpt = "";
  private excerptAt = 0;

  constructor(readonly bytes: Buffer) {
    this.view = dataViewOf(bytes);
  }

  read(start: number, end: number, wantsNumbers: boolean): unknown {
    this.itemsLeft = (this.end = end) - (this.at = start);
    this.copiesBytes = end - start <= MAX_COPIED_BODY_BYTES;
    this.wantsNumbers = wantsNumbers;
    const value = this.value();
    if (this.at !== end) throw DECLINED;
    return value;
  }

  private value(): unknown {
    const type = this.view.getUint8(this.at++);
    if (type < 0x80) return type;
    if (type < 0x90) return this.properties(type & 0x0f);
    if (type < 0xa0) return this.items(type & 0x0f);
    if (type < 0xc0) return this.text(type & 0x1f);
    if (type === 0xcb) return this.view.getFloat64((this.at += 8) - 8);
    if (type >= 0xcc && type <= 0xce) return this.unsigned(type - 0xcc);
    if (type <= 0xc3 && type !== 0xc1) return type === 0xc0 ? null : type === 0xc3;
    if (type >= 0xe0) return type - 0x100;
    if (type >= 0xde) return this.properties(this.unsigned(type - 0xdd));
    if (type >= 0xdc) return this.items(this.unsigned(type - 0xdb));
    return type >= 0xd9 ? this.text(this.unsigned(type - 0xd9)) : this.lessCommon(type);
  }

  private lessCommon(type: number): unknown {
    const spareBits = 32 - (8 << (type & 3));
    if (type >= 0xd0 && type <= 0xd2) return (this.unsigned(type & 3) << spareBits) >> spareBits;
    if (type === 0xca) return this.view.getFloat32(this.skip(4));
    if (type === 0xcf || type === 0xd3) {
      const wide = this.view[type === 0xcf ? "getBigUint64" : "getBigInt64"](this.skip(8));
      return this.wantsNumbers && wide >= -(2n ** 53n) && wide <= 2n ** 53n ? Number(wide) : wide;
    }
    if (type >= 0xc4 && type <= 0xc6) {
      const bytes = this.bytes.subarray(this.skip(this.unsigned(type - 0xc4)), this.at);
      return this.copiesBytes ? ownCopyOf(bytes) : bytes;
    }
    // What is left is a timestamp of 4, 8 or 12 bytes.
    const isLong = type === 0xc7 && this.unsigned(0) === 12;
    if ((!isLong && type !== 0xd6 && type !== 0xd7) || this.unsigned(0) !== 0xff) throw DECLINED;
    const first = type === 0xd6 ? 0 : this.unsigned(2);
    const seconds = (isLong ? this.unsigned(2) | 0 : first & 3) * 2 ** 32 + this.unsigned(2);
    return new Date((isLong ? first | 0 : first >>> 2) / 1e6 + seconds * 1000);
  }

  private items(length: number): unknown[] {
    if ((this.itemsLeft -= length) < 0) throw DECLINED;
    const items = new Array<unknown>(length);
    for (let index = 0; index < length; index++) items[index] = this.value();
    return items;
  }

  private properties(count: number): object {
    if ((this.itemsLeft -= count) < 0) throw DECLINED;
    const object: Record<string, unknown> = {};
    for (; count > 0; count--) object[this.key()] = this.value();
    return object;
  }

  private key(): string {
    const { view, at } = this;
    const last = view.getUint8(at) - 0xa0;
    if (last < 1 || last > 31 || at + last + 4 > this.bytes.length) return safeKey(this.value());
    const mix = view.getUint16(at + last - 1) ^ (view.getInt32(at) & (last < 3 ? -0x10000 : -1));
    const slot = Math.imul(mix, 0x9e3779b1) >>> 20;
    let differences = 0;
    for (let offset = 0, index = 8 * slot; offset <= last; offset += 4, index++) {
      const word = view.getInt32(at + offset, true) << (8 * Math.max(0, offset + 3 - last));
      differences |= word ^ recentWords[index]!;
      recentWords[index] = word;
    }
    // It is cleared first, since reading it may throw.
    if (differences !== 0) recentKeys[slot] = undefined;
    const key = (recentKeys[slot] ??= safeKey(this.value()));
    this.at = at + 1 + last;
    return key;
  }

  private text(size: number): string {
    const { view } = this;
    const start = this.skip(size);
    const end = start + size;
    let bits = size > 256 ? 0x80 : 0;
    let at = bits ? end : start;
    for (; at + 4 <= end; at += 4) bits |= view.getInt32(at, true);
    for (; at < end; at++) bits |= view.getUint8(at);
    if (bits & 0x80808080) return this.bytes.toString(undefined, start, end);
    if (start < this.excerptAt || end > this.excerptAt + this.excerpt.length)
      this.excerpt = this.bytes.toString("latin1", (this.excerptAt = start), start + EXCERPT_BYTES);
    return this.excerpt.slice(start - this.excerptAt, end - this.excerptAt);
  }

  /** An integer of `2 ** scale` bytes. */
  private unsigned(scale: number): number {
    const { view, at } = this;
    this.at = at + (1 << scale);
    return scale === 0 ? view.getUint8(at) : scale === 1 ? view.getUint16(at) : view.getUint32(at);
  }

  /** Returns where the bytes start. */
  private skip(size: number): number {
    if (size > this.end - this.at) throw DECLINED;
    return (this.at += size) - size;
  }
}

/** No body can set a prototype. */
export function safeKey(key: unknown): string {
  if (typeof key === "object" && key !== null) throw DECLINED;
  return key === "__proto__" ? "__proto_" : String(key);
}
