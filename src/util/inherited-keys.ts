// Some libraries put enumerable keys on `Object.prototype`, and others list keys with `for in`.

/** A copy that inherits nothing, for zeromq.js's options and prom-client's labels. */
export function ownKeysOnly<Values extends object>(values: Values): Values {
  return Object.assign(Object.create(null) as object, values);
}

/** Whether the key comes from `Object.prototype`, of any realm. */
export function isOnEveryObject(object: object, key: string): boolean {
  if (Object.hasOwn(object, key)) return Object.hasOwn(object, "isPrototypeOf");
  return isOnEveryObject(Object.getPrototypeOf(object) as object, key);
}
