import { HeadraceError } from "../../api/errors";

const FIRST_RETRY_MS = 100;
const MAX_RETRY_MS = 2000;

interface Refused {
  retry: () => void;
  delayMs: number;
  /** Infinity while a try is under way. */
  leftMs: number;
}

/** The subscriptions and memberships that the broker would not take back on a new link. */
export class RefusedRestorations {
  private readonly byOwner = new Map<object, Refused>();

  constructor(private readonly warn: (warning: Error) => void) {}

  /** A full broker may have room later. Only an owner's first refusal warns. */
  retryLater(owner: object, subject: string, cause: HeadraceError, retry: () => void): void {
    const earlier = this.byOwner.get(owner);
    const delayMs = earlier ? Math.min(MAX_RETRY_MS, 2 * earlier.delayMs) : FIRST_RETRY_MS;
    this.byOwner.set(owner, { retry, delayMs, leftMs: delayMs });
    if (earlier) return;
    const message = `${subject} is not restored yet, and the client keeps trying. ${cause.message}`;
    this.warn(new HeadraceError(cause.code, message, { cause }));
  }

  /** It is restored, or no longer wanted. */
  forget(owner: object): void {
    this.byOwner.delete(owner);
  }

  /** A new link restores everything by itself, which counts as the next try. */
  restart(): void {
    for (const refused of this.byOwner.values()) refused.leftMs = Infinity;
  }

  tick(elapsedMs: number): void {
    for (const refused of this.byOwner.values()) {
      if ((refused.leftMs -= elapsedMs) > 0) continue;
      refused.leftMs = Infinity;
      refused.retry();
    }
  }
}
