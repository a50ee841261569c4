import { types } from "node:util";

const MAX_DEPTH = 200;
const MAX_QUICK_KEYS = 0xffff;
/** Each item takes a byte, and no broker allows a longer message. */
const MAX_ITEMS = 2 ** 28;
/** The class that msgpackr knows Dates by, whatever fake timers put in its place later. */
const KnownDate = Date;

export class Unsendable extends Error {
  readonly path: (string | number)[] = [];
}

export interface Findings {
  /** Whether the copy holds something that msgpackr would write wrongly. */
  needsPieces: boolean;
}

/**
 * A copy of what `JSON.stringify` would write, in which Dates, bytes, bigints and all numbers are
 * kept. It is `undefined` for what JSON leaves out. Each property is read once.
 */
export function sendable(
  value: unknown,
  key: string | number,
  depth: number,
  findings: Findings,
): unknown {
  if ((typeof value === "object" && value !== null) || typeof value === "function") {
    const { toJSON } = value as { toJSON?: unknown };
    if (typeof toJSON === "function" && !isRaw(value) && !isDate(value)) {
      value = toJSON.call(value, String(key));
    }
  }
  return copyOf(value, depth, findings);
}

export function isRaw(body: unknown): body is Uint8Array {
  return body instanceof Uint8Array || (ArrayBuffer.isView(body) && types.isUint8Array(body));
}

export const isDate = types.isDate;

function copyOf(value: unknown, depth: number, findings: Findings): unknown {
  if (typeof value === "number") {
    if (value === 0 && 1 / value < 0) findings.needsPieces = true;
    return value;
  }
  if (typeof value === "object") {
    if (value === null) return null;
    if (depth >= MAX_DEPTH) throw new Unsendable(`circular, or nested over ${MAX_DEPTH} deep`);
    if (Array.isArray(value)) return copyItems(value, depth + 1, findings);
    return Object.getPrototypeOf(value) === Object.prototype
      ? copyProperties(value, depth + 1, findings)
      : copyInstance(value, depth + 1, findings);
  }
  if (typeof value === "bigint" && (value < -(2n ** 63n) || value >= 2n ** 64n)) {
    throw new Unsendable("wider than 64 bits");
  }
  return typeof value === "function" || typeof value === "symbol" ? undefined : value;
}

function within(key: string | number, error: unknown): unknown {
  if (error instanceof Unsendable) error.path.unshift(key);
  return error;
}

/** The commonest values, which need no second look. */
function isSimple(value: unknown): boolean {
  return typeof value === "string" || (typeof value === "number" && value !== 0);
}

/** A hole stays one, so that a sparse array takes no memory. */
function copyItems(items: unknown[], depth: number, findings: Findings): unknown[] {
  const { length } = items;
  if (length > MAX_ITEMS) throw new Unsendable(`an array of ${length} items`);
  // `slice` would call a subclass's constructor.
  const copy = items.constructor === Array ? items.slice() : ([] as unknown[]).concat(items);
  let index = 0;
  try {
    for (; index < length; index++) {
      const given = copy[index];
      if (isSimple(given) || given === undefined) continue;
      copy[index] = sendable(given, index, depth, findings);
    }
  } catch (error) {
    throw within(index, error);
  }
  return copy;
}

function copyProperties(object: object, depth: number, findings: Findings): object {
  const copy: Record<string, unknown> = { ...object };
  let keys = 0;
  let key = "";
  try {
    for (key in copy) {
      // In this form, and not as `Object.hasOwn`, the check is free inside `for in`.
      if (!Object.prototype.hasOwnProperty.call(copy, key)) continue;
      // msgpackr asks the object's own `hasOwnProperty` which keys are inherited.
      if (++keys > MAX_QUICK_KEYS || key === "hasOwnProperty") findings.needsPieces = true;
      // The receiver would rename it.
      if (key === "__proto__") throw new Unsendable("an unsafe key");
      const given = copy[key];
      if (isSimple(given)) continue;
      const kept = sendable(given, key, depth, findings);
      if (kept === undefined) delete copy[key];
      else copy[key] = kept;
    }
  } catch (error) {
    throw within(key, error);
  }
  return copy;
}

/** Values of another realm come here too, as Node's own do under Jest. */
function copyInstance(value: object, depth: number, findings: Findings): unknown {
  if (value instanceof Uint8Array) return value;
  if (isRaw(value)) return new Uint8Array(value.buffer, value.byteOffset, value.length);
  if (isDate(value)) {
    const time = value.getTime();
    if (Number.isNaN(time)) throw new Unsendable("an invalid Date");
    return value instanceof KnownDate ? value : new KnownDate(time);
  }
  if (types.isBoxedPrimitive(value) && !types.isSymbolObject(value)) {
    return copyOf(value.valueOf(), depth, findings);
  }
  if (hidesItsData(value)) throw new Unsendable(`an instance of ${classOf(value)}`);
  return copyProperties(value, depth, findings);
}

/** Whether what the object holds is somewhere other than in its enumerable properties. */
function hidesItsData(value: object): boolean {
  if (value instanceof Error || types.isNativeError(value)) return true;
  const isTagged = Object.prototype.toString.call(value) !== "[object Object]";
  if (isTagged && isBuiltInContainer(value)) return true;
  if (Object.keys(value).length > 0) return false;
  return isTagged || Symbol.iterator in value || hasGetters(value);
}

function isBuiltInContainer(value: object): boolean {
  const { isMap, isSet, isWeakMap, isWeakSet, isRegExp, isPromise, isAnyArrayBuffer } = types;
  const kinds = [isMap, isSet, isWeakMap, isWeakSet, isRegExp, isPromise, isAnyArrayBuffer];
  return ArrayBuffer.isView(value) || kinds.some((isOfKind) => isOfKind(value));
}

/** A class's getters are the only sign of its private fields. */
function hasGetters(value: object): boolean {
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype === null) return false;
  const members = Object.entries(Object.getOwnPropertyDescriptors(prototype));
  const isGetter = ([name, member]: [string, object]): boolean =>
    name !== "__proto__" && Object.hasOwn(member, "get");
  return members.some(isGetter) || hasGetters(prototype);
}

function classOf(value: object): string {
  return (value.constructor as { name?: string } | undefined)?.name || "a class";
}
