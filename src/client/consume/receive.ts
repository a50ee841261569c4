import type { WaitOptions } from "../../api/client";
import { closedError, HeadraceError } from "../../api/errors";
import { rejectionForCaller } from "../../util/caller-stack";
import { watchDeadline } from "../../util/deadline";
import { quote } from "../../util/names";
import { OpKind } from "../../wire/schema";
import type { ConsumerHost } from "./consumer";
import type { ReceivedMessage } from "./message";
import { PullConsumer, type PendingRead } from "./pull-consumer";

/**
 * `receive`. The calls that wait on one channel share a subscription, which fetches one message
 * for each and ends with the last, so that anything left over goes back.
 */
export class Receivers {
  private readonly byChannel = new Map<string, PullConsumer>();

  constructor(private readonly host: ConsumerHost) {}

  receive(channel: string, options: WaitOptions): Promise<ReceivedMessage> {
    options.signal?.throwIfAborted();
    const consumer = this.consumerOf(channel);
    return new Promise((resolve, reject) => {
      const finish = (): void => {
        stopWatching();
        consumer.quit(read);
        if (consumer.demand > 0 || this.byChannel.get(channel) !== consumer) return;
        this.byChannel.delete(channel);
        void consumer.stop();
      };
      const read: PendingRead = {
        give: (message) => {
          finish();
          resolve(message);
        },
        end: (error) => {
          finish();
          const reason: unknown = error ?? closedError();
          if (reason instanceof HeadraceError && !options.signal?.aborted)
            resolve(rejectionForCaller(reason));
          else reject(reason);
        },
      };
      const timedOut = (): HeadraceError =>
        new HeadraceError(
          "TIMEOUT",
          `Nothing came on ${quote(channel)} in ${options.timeoutMs} ms.`,
        );
      const stopWatching = watchDeadline(options, timedOut, (reason) => read.end(reason));
      consumer.join(read);
    });
  }

  private consumerOf(channel: string): PullConsumer {
    const shared = this.byChannel.get(channel);
    if (shared && !shared.hasEnded) return shared;
    const consumer = new PullConsumer(this.host, OpKind.Subscribe, channel, { prefetch: 0 });
    // A refusal reaches the pendingReads, when it ends the subscription.
    consumer.registered.catch(() => {});
    consumer.start();
    this.byChannel.set(channel, consumer);
    return consumer;
  }
}
