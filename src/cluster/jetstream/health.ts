import { messageOf } from "../../api/errors";
import { quote } from "../../util/names";
import { isOverLimit } from "./errors";
import type { RunningClock } from "./running-clock";

/** A change of leader fails everything for a few seconds, and is no fault. */
const GRACE_MS = 8000;
/** What has not been tried for this long is no longer known to fail. */
const FORGET_MS = 30_000;

interface Failing {
  since: number;
  lastAt: number;
  /** Set once it counts as a problem. */
  text?: string;
}

export const holdTask = (channel: string): string => `hold ${quote(channel)}`;
export const storeTask = (channel: string): string => `store messages for ${quote(channel)}`;

/** What keeps failing in JetStream, for the broker's health and warnings. */
export class JetStreamHealth {
  private readonly failing = new Map<string, Failing>();

  constructor(
    private readonly clock: RunningClock,
    private readonly warn: (text: string) => void,
  ) {}

  problem(): string | undefined {
    for (const { text } of this.failing.values()) if (text) return text;
    return undefined;
  }

  isFailing(task: string): boolean {
    return this.failing.has(task);
  }

  /** `task` completes "JetStream cannot ...". */
  failed(task: string, cause: unknown): void {
    const now = this.clock.now();
    const failing = this.failing.get(task) ?? { since: now, lastAt: now };
    this.failing.set(task, failing);
    failing.lastAt = now;
    if (now - failing.since < GRACE_MS && !isOverLimit(cause)) return;
    const isNew = failing.text === undefined;
    const root = (cause as Error).cause ?? cause;
    const remedy = isOverLimit(cause)
      ? "Raise the limits of the NATS server or account."
      : "Check that most NATS nodes are up, and this NATS user's permissions.";
    failing.text = `JetStream cannot ${task} (${messageOf(root)}). ${remedy}`;
    if (isNew) this.warn(failing.text);
  }

  worked(task: string): void {
    this.failing.delete(task);
  }

  /** Failures while NATS was away say nothing about JetStream. */
  clear(): void {
    this.failing.clear();
  }

  tick(): void {
    const now = this.clock.now();
    for (const [task, { lastAt }] of this.failing) if (now - lastAt > FORGET_MS) this.worked(task);
  }
}
