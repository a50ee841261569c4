import { types } from "node:util";
import { dataViewOf } from "../util/bytes";
import { isRaw, requireVisibleData, Unsendable } from "./sendable";

const MAX_DEPTH = 200;
/** Each item takes a byte, and no broker allows a longer message. */
const MAX_ITEMS = 2 ** 28;
const MIN_BUFFER_BYTES = 32 * 1024;
/** The most that a value takes, apart from its text, bytes or items. */
const MAX_HEAD_BYTES = 16;
/** Up to this length, a loop costs less than a native call. */
const MAX_LOOPED_TEXT = 31;

const widthOf = (size: number): number => (size < 0x100 ? 1 : size < 0x10000 ? 2 : 4);

/** Checks what `JSON.stringify` would write, with more types kept, and writes it as MessagePack. */
export class BodyWriter {
  private bytes = Buffer.allocUnsafeSlow(0);
  private view = dataViewOf(this.bytes);
  private memory = this.bytes.buffer;
  private start = 0;
  private at = 0;

  /** Nothing writes over the result. After a throw, or no result, the writer is of no more use. */
  write(body: unknown): Uint8Array | undefined {
    if (!this.member(body, "", 0)) return undefined;
    const size = this.at - this.start;
    return new Uint8Array(this.memory, (this.start = this.at) - size, size);
  }

  /** Returns false, having written nothing, for what JSON leaves out. */
  private member(value: unknown, key: string | number, depth: number): boolean {
    if (typeof value === "string") this.text(value);
    else if (typeof value === "number") this.number(value);
    else return this.converted(value, key, depth);
    return true;
  }

  private converted(value: unknown, key: string | number, depth: number): boolean {
    try {
      if ((typeof value === "object" && value !== null) || typeof value === "function") {
        const { toJSON } = value as { toJSON?: unknown };
        if (typeof toJSON === "function" && !isRaw(value) && !types.isDate(value))
          value = toJSON.call(value, String(key));
      }
      return this.value(value, depth);
    } catch (error) {
      if (error instanceof Unsendable && depth > 0) error.path.unshift(key);
      throw error;
    }
  }

  private value(value: unknown, depth: number): boolean {
    this.reserve(0);
    if (typeof value === "string" || typeof value === "number") this.member(value, "", depth);
    else if (typeof value === "boolean") this.head(value ? 0xc3 : 0xc2);
    else if (typeof value === "bigint") this.bigint(value);
    else if (typeof value !== "object") return false;
    else if (value === null) this.head(0xc0);
    else if (depth >= MAX_DEPTH) throw new Unsendable(`circular, or nested over ${MAX_DEPTH} deep`);
    else if (Array.isArray(value)) this.items(value, depth + 1);
    else if (Object.getPrototypeOf(value) === Object.prototype) this.properties(value, depth + 1);
    // Values of another realm come this far too, as Node's own do under Jest.
    else if (isRaw(value)) this.raw(value);
    else if (types.isDate(value)) this.date(value.getTime());
    else if (types.isBoxedPrimitive(value) && !types.isSymbolObject(value))
      return this.value(value.valueOf(), depth);
    else this.properties(requireVisibleData(value), depth + 1);
    return true;
  }

  private items(items: unknown[], depth: number): void {
    const { length } = items;
    if (length > MAX_ITEMS) throw new Unsendable(`an array of ${length} items`);
    if (length < 16) this.head(0x90 | length);
    else this.head(length < 0x10000 ? 0xdc : 0xdd, Math.max(2, widthOf(length)), length);
    for (let index = 0; index < length; index++)
      if (!this.member(items[index], index, depth)) this.head(0xc0);
  }

  private properties(object: object, depth: number): void {
    // Offsets are from the body's start, which moves when the buffer is full.
    const entries = (this.at += 3) - this.start;
    let count = 0;
    for (const key in object) {
      // In this form, and not as `Object.hasOwn`, the check is free inside `for in`.
      if (!Object.prototype.hasOwnProperty.call(object, key)) continue;
      // The receiver would rename it.
      if (key === "__proto__") throw new Unsendable("an unsafe key", [key]);
      const before = this.at - this.start;
      this.text(key);
      if (this.member((object as Record<string, unknown>)[key], key, depth)) count++;
      else this.at = this.start + before;
    }
    this.reserve(0);
    const { start, at } = this;
    const extra = count < 0x10000 ? 0 : 2;
    if (extra) this.bytes.copyWithin(start + entries + extra, start + entries, at);
    this.at = start + entries - 3;
    this.head(extra ? 0xdf : 0xde, 2 + extra, count);
    this.at = at + extra;
  }

  private text(text: string): void {
    const { length } = text;
    if (length > MAX_LOOPED_TEXT) return this.otherText(text);
    this.reserve(length);
    const { view, at } = this;
    let bits = 0;
    for (let index = 0; index < length; index++) {
      const code = text.charCodeAt(index);
      bits |= code;
      view.setUint8(at + 1 + index, code);
    }
    if (bits >= 0x80) return this.otherText(text, bits < 0x800);
    view.setUint8(at, 0xa0 | length);
    this.at = at + 1 + length;
  }

  /** Half of a surrogate pair becomes U+FFFD. With `isLooped`, no character takes over two bytes. */
  private otherText(text: string, isLooped = false): void {
    this.reserve(3 * text.length);
    const from = this.at + 1 + (text.length < 32 ? 0 : widthOf(text.length));
    let size = isLooped ? 0 : this.bytes.write(text, from);
    for (let index = 0; isLooped && index < text.length; index++) {
      const code = text.charCodeAt(index);
      if (code < 0x80) this.view.setUint8(from + size++, code);
      else this.view.setUint16(from + (size += 2) - 2, 0xc080 | ((code >> 6) << 8) | (code & 0x3f));
    }
    const width = size < 32 ? 0 : widthOf(size);
    if (this.at + 1 + width > from) this.bytes.copyWithin(this.at + 1 + width, from, from + size);
    this.head(width === 0 ? 0xa0 | size : 0xd9 + (width >> 1), width, size);
    this.at += size;
  }

  private number(value: number): void {
    this.reserve(0);
    if (value >>> 0 === value && (value > 0 || 1 / value > 0)) {
      if (value < 0x80) this.head(value);
      else this.head(0xcc + (widthOf(value) >> 1), widthOf(value), value);
    } else if (value < 0 && (value | 0) === value) {
      if (value >= -32) this.head(value & 0xff);
      else this.head(0xd0 + (widthOf(2 * ~value) >> 1), widthOf(2 * ~value), value);
    } else {
      this.head(0xcb);
      this.view.setFloat64((this.at += 8) - 8, value);
    }
  }

  private bigint(value: bigint): void {
    if (value < -(2n ** 63n) || value >= 2n ** 64n) throw new Unsendable("wider than 64 bits");
    this.head(value < 2n ** 63n ? 0xd3 : 0xcf);
    this.view.setBigUint64((this.at += 8) - 8, value);
  }

  private raw(bytes: Uint8Array): void {
    const { length } = bytes;
    this.reserve(length);
    this.head(0xc4 + (widthOf(length) >> 1), widthOf(length), length);
    this.bytes.set(bytes, (this.at += length) - length);
  }

  /** The shortest of the three timestamps that holds it. */
  private date(time: number): void {
    if (Number.isNaN(time)) throw new Unsendable("an invalid Date");
    const seconds = Math.floor(time / 1000);
    const nanoseconds = (time - 1000 * seconds) * 1e6;
    const high = Math.floor(seconds / 2 ** 32);
    if (high < 0 || high > 3) {
      this.head(0xc7, 1, 12);
      this.head(0xff, 4, nanoseconds);
      this.view.setInt32((this.at += 4) - 4, high);
    } else {
      this.head(nanoseconds + high > 0 ? 0xd7 : 0xd6);
      this.head(0xff, nanoseconds + high > 0 ? 4 : 0, 4 * nanoseconds + high);
    }
    this.view.setUint32((this.at += 4) - 4, seconds);
  }

  /** A type, and an integer of `width` bytes. */
  private head(type: number, width = 0, integer = 0): void {
    const { view, at } = this;
    view.setUint8(at, type);
    if (width === 1) view.setUint8(at + 1, integer);
    else if (width === 2) view.setUint16(at + 1, integer);
    else if (width === 4) view.setUint32(at + 1, integer);
    this.at = at + 1 + width;
  }

  private reserve(size: number): void {
    if (this.at + size + MAX_HEAD_BYTES > this.bytes.length) this.grow(size);
  }

  private grow(size: number): void {
    const fresh = Buffer.allocUnsafeSlow(MIN_BUFFER_BYTES + 4 * (this.at - this.start) + size);
    this.at = this.bytes.copy(fresh, 0, this.start, this.at);
    this.start = 0;
    this.view = dataViewOf((this.bytes = fresh));
    this.memory = fresh.buffer;
  }
}
