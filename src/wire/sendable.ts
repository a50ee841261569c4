import { types } from "node:util";

export class Unsendable extends Error {
  constructor(
    what: string,
    readonly path: (string | number)[] = [],
  ) {
    super(what);
  }
}

export function isRaw(body: unknown): body is Uint8Array {
  return body instanceof Uint8Array || (ArrayBuffer.isView(body) && types.isUint8Array(body));
}

export function requireVisibleData(value: object): object {
  if (!hidesItsData(value)) return value;
  const name = (value.constructor as { name?: string } | undefined)?.name || "a class";
  throw new Unsendable(`an instance of ${name}`);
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
