import { watchDeadline } from "../../util/deadline";
import { Fifo } from "../../util/fifo";
import type { WaitOptions } from "../../api/client";
import { clockMs } from "../../util/clock";
import { HeadraceError } from "../../api/errors";
import { rejectionForCaller } from "../../util/caller-stack";
import { quote } from "../../util/names";

const MESSAGE_OVERHEAD_BYTES = 256;

interface BufferedMessage {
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
  private readonly messages = new Map<string, Fifo<BufferedMessage>>();
  private readonly waiters = new Map<string, Set<Waiter>>();

  get hasWaiters(): boolean {
    return this.waiters.size > 0;
  }

  put(name: string, message: BufferedMessage): void {
    if (message.expiresAt <= clockMs()) return;
    const [waiter] = this.waiters.get(name) ?? [];
    if (waiter) return waiter.give(message.body);
    const queue = this.messages.get(name) ?? new Fifo();
    this.messages.set(name, queue);
    queue.push(message);
    this.bytes += message.bytes + MESSAGE_OVERHEAD_BYTES;
  }

  take(name: string, options: WaitOptions): Promise<unknown> {
    const queue = this.messages.get(name);
    for (let message = queue?.shift(); message; message = queue?.shift()) {
      this.bytes -= message.bytes + MESSAGE_OVERHEAD_BYTES;
      if (queue?.length === 0) this.messages.delete(name);
      if (message.expiresAt > clockMs()) return Promise.resolve(message.body);
    }
    return this.wait(name, options);
  }

  /** Drops what has expired by then. */
  sweep(now: number): void {
    for (const [name, queue] of this.messages) {
      for (const message of queue.drain()) {
        if (message.expiresAt > now) queue.push(message);
        else this.bytes -= message.bytes + MESSAGE_OVERHEAD_BYTES;
      }
      if (queue.length === 0) this.messages.delete(name);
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
      const ending = (settle: (outcome: unknown) => void) => (outcome: unknown) => {
        cancelDeadline();
        waiting.delete(waiter);
        if (waiting.size === 0) this.waiters.delete(name);
        settle(outcome);
      };
      const fail = (error: unknown): void =>
        error instanceof HeadraceError && !options.signal?.aborted
          ? resolve(rejectionForCaller(error))
          : reject(error);
      const waiter = { give: ending(resolve), fail: ending(fail) };
      const cancelDeadline = watchDeadline(options, timedOut, waiter.fail);
      this.waiters.set(name, waiting.add(waiter));
    });
  }
}
