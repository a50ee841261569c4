import { AsyncLocalStorage } from "node:async_hooks";

/** From Node 24 on, stores are kept without async hooks, and nothing shows whether there are any. */
let isInUse = !("_enable" in AsyncLocalStorage.prototype);

/**
 * Whether the process may be using an `AsyncLocalStorage`. Until it is, callbacks need no async scope
 * each, which costs a sixth of a small message's whole path.
 */
export function isAsyncContextInUse(): boolean {
  // The first store turns on async hooks, which mark every new promise.
  return (isInUse ||= Object.getOwnPropertySymbols(Promise.resolve()).length > 0);
}
