import { watchDeadline } from "../../util/deadline";
import { Fifo } from "../../util/fifo";
import type { WaitOptions } from "../../api/client";
import { clockMs } from "../../util/clock";
import { HeadraceError } from "../../api/errors";
import { quote } from "../../util/names";

const LETTER_OVERHEAD_BYTES = 256;

export interface Letter {
  readonly body: unknown;
  readonly bytes: number;
  /** On the clock of `clockMs()`. */
  readonly expiresAt: number;
}

interface Waiter {
  give(body: unknown): void;
  fail(error: unknown): void;
}

/** Delivered messages and waiting receivers, by subscriber name. An empty entry is removed. */
export class Mailboxes {
  bytes = 0;
  private readonly letters = new Map<string, Fifo<Letter>>();
  private readonly waiters = new Map<string, Set<Waiter>>();

  get hasWaiters(): boolean {
    return this.waiters.size > 0;
  }

  put(name: string, letter: Letter): void {
    if (letter.expiresAt <= clockMs()) return;
    const [waiter] = this.waiters.get(name) ?? [];
    if (waiter) return waiter.give(letter.body);
    const queue = this.letters.get(name) ?? new Fifo();
    this.letters.set(name, queue);
    queue.push(letter);
    this.bytes += letter.bytes + LETTER_OVERHEAD_BYTES;
  }

  take(name: string, options: WaitOptions): Promise<unknown> {
    const queue = this.letters.get(name);
    for (let letter = queue?.shift(); letter; letter = queue?.shift()) {
      this.bytes -= letter.bytes + LETTER_OVERHEAD_BYTES;
      if (queue?.length === 0) this.letters.delete(name);
      if (letter.expiresAt > clockMs()) return Promise.resolve(letter.body);
    }
    return this.wait(name, options);
  }

  /** Drops what has expired by then. */
  sweep(now: number): void {
    for (const [name, queue] of this.letters) {
      for (const letter of queue.drain()) {
        if (letter.expiresAt > now) queue.push(letter);
        else this.bytes -= letter.bytes + LETTER_OVERHEAD_BYTES;
      }
      if (queue.length === 0) this.letters.delete(name);
    }
  }

  clear(): void {
    this.sweep(Infinity);
  }

  failWaiters(error: Error): void {
    for (const waiting of this.waiters.values()) for (const waiter of waiting) waiter.fail(error);
  }

  private wait(name: string, options: WaitOptions): Promise<unknown> {
    const waiting = this.waiters.get(name) ?? new Set();
    const timedOut = (): HeadraceError =>
      new HeadraceError("TIMEOUT", `Nothing came for ${quote(name)} in ${options.timeoutMs} ms.`);
    return new Promise((resolve, reject) => {
      const leaving = (settle: (outcome: unknown) => void) => (outcome: unknown) => {
        callOff();
        waiting.delete(waiter);
        if (waiting.size === 0) this.waiters.delete(name);
        settle(outcome);
      };
      const waiter = { give: leaving(resolve), fail: leaving(reject) };
      const callOff = watchDeadline(options, timedOut, waiter.fail);
      this.waiters.set(name, waiting.add(waiter));
    });
  }
}
