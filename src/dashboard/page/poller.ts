import type { RequestError } from "./requests.js";

/** A slow answer cost the broker's host much, so the wait after it is this many times as long. */
const REST_FACTOR = 10;
const MAX_REST_MS = 30_000;

interface Poll<Answer> {
  intervalMs: number;
  /** Whether its cost grows with the broker. */
  isCostly?: boolean;
  load(signal: AbortSignal): Promise<Answer>;
  show(answer: Answer): void;
  fail(error: RequestError): void;
}

/** Asks again and again, one request at a time, and never while the tab is hidden. */
export class Poller<Answer> {
  private isWanted = false;
  private timer: number | undefined;
  private current = new AbortController();

  constructor(private readonly poll: Poll<Answer>) {
    document.addEventListener("visibilitychange", () => this.schedule(0));
  }

  /** Gives up any request that is under way. */
  restart(delayMs = 0): void {
    this.isWanted = true;
    this.schedule(delayMs);
  }

  stop(): void {
    this.isWanted = false;
    this.schedule(0);
  }

  private schedule(delayMs: number): void {
    clearTimeout(this.timer);
    this.current.abort();
    if (this.isWanted && !document.hidden) this.timer = setTimeout(() => void this.run(), delayMs);
  }

  private async run(): Promise<void> {
    const { poll } = this;
    const { signal } = (this.current = new AbortController());
    const startedAt = performance.now();
    const [outcome] = await Promise.allSettled([poll.load(signal)]);
    if (signal.aborted) return;
    const restMs = poll.isCostly ? REST_FACTOR * (performance.now() - startedAt) : 0;
    this.schedule(Math.max(poll.intervalMs, Math.min(restMs, MAX_REST_MS)));
    if (outcome.status === "fulfilled") poll.show(outcome.value);
    else poll.fail(outcome.reason as RequestError);
  }
}
