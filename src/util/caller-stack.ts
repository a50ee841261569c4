import { HeadraceError } from "../api/errors";

/** A copy whose stack is that of the code that runs now, and of those that await it. */
export function withCurrentStack(error: HeadraceError): HeadraceError {
  const { code, message, cause, count } = error;
  return new HeadraceError(code, message, cause === undefined ? { count } : { cause, count });
}

/**
 * Resolve a promise with this to reject it. An error that is made while a socket is read has none of
 * the application in its stack. One that is made here has the functions that await the promise, and
 * calls that succeed pay nothing for it.
 */
export async function rejectionForCaller(error: HeadraceError): Promise<never> {
  // V8 can follow the chain only once the caller's promise has adopted this one.
  await Promise.resolve().then();
  throw withCurrentStack(error);
}
