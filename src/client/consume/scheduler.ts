import { clockMs } from "../../util/clock";
import { Fifo } from "../../util/fifo";
import { setImmediate } from "../../util/timers";

/**
 * A turn of the event loop has up to two slices: one as frames arrive, and one for what that left.
 * So timers wait about 8 ms at most, however many subscriptions are busy.
 */
const SLICE_MS = 4;

export interface Schedulable {
  isScheduled: boolean;
  /** Hands messages over, and returns the time afterwards. */
  wake(now: number): number;
}

/** Lets one client's subscriptions hand messages over in turn, and leaves time for the event loop. */
export class Scheduler {
  /** No message is handed over from this time on, until the next slice. */
  endsAt = 0;

  private readonly waiting = new Fifo<Schedulable>();
  /** Undefined until this turn of the event loop has woken a subscription. */
  private wakesEndAt: number | undefined;
  private isNextTurnDue = false;

  /** It is woken by the next `run`, or in the next turn. */
  add(subscription: Schedulable): void {
    if (subscription.isScheduled) return;
    subscription.isScheduled = true;
    this.waiting.push(subscription);
    this.awaitNextTurn();
  }

  run(): void {
    const { waiting } = this;
    if (waiting.length === 0) return;
    this.awaitNextTurn();
    let now = clockMs();
    const wakesEndAt = (this.wakesEndAt ??= now + SLICE_MS);
    if (now >= wakesEndAt) return;
    this.endsAt = wakesEndAt;
    for (let left = waiting.length; left > 0 && now < wakesEndAt; left--) {
      const subscription = waiting.shift()!;
      subscription.isScheduled = false;
      now = subscription.wake(now);
    }
    // Loops and async handlers carry on after this, and a busy handler must not leave them no time.
    this.endsAt = Math.max(wakesEndAt, now + SLICE_MS / 2);
  }

  private awaitNextTurn(): void {
    if (this.isNextTurnDue) return;
    this.isNextTurnDue = true;
    setImmediate(this.nextTurn);
  }

  private readonly nextTurn = (): void => {
    this.isNextTurnDue = false;
    this.wakesEndAt = undefined;
    this.run();
  };
}
