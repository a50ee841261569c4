import type { Subscription } from "@nats-io/transport-node";
import type { Arrival, NatsPublisher } from "./publisher";

/** One NATS subscription for each subject that something here wants. NATS routes by these. */
export class Subscriptions {
  private readonly bySubject = new Map<string, { subscription: Subscription; count: number }>();

  constructor(private readonly publisher: NatsPublisher) {}

  change(
    subject: string,
    present: boolean,
    onArrival: (arrival: Arrival) => void,
    queue?: string,
  ): void {
    const known = this.bySubject.get(subject);
    if (!known) {
      if (!present) return;
      const subscription = this.publisher.subscribe(subject, onArrival, queue);
      this.bySubject.set(subject, { subscription, count: 1 });
    } else if ((known.count += present ? 1 : -1) === 0) {
      known.subscription.unsubscribe();
      this.bySubject.delete(subject);
    }
  }
}
