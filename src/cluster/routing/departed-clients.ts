import type { Subscription } from "@nats-io/transport-node";
import { clockMs } from "../../util/clock";
import type { Arrival, Courier } from "../nats/publisher";
import type { Subjects } from "../nats/subjects";

/** As long as the broker keeps membership changes for a client that is away. */
const REMEMBER_MS = 600_000;
const MAX_ABSENTEES = 10_000;

/** Answers for clients whose link here has ended, so that one which returns finds what it missed. */
export class Absentees {
  /** By client id, the earliest to leave first. */
  private readonly clients = new Map<string, { subscription: Subscription; leftAt: number }>();

  constructor(
    private readonly courier: Courier,
    private readonly subjects: Subjects,
    private readonly serve: (arrival: Arrival) => void,
  ) {}

  add(id: string): void {
    this.forget(id);
    // A queue, since a client that has moved is absent from several brokers.
    const subscription = this.courier.subscribe(this.subjects.absent(id), this.serve, "keepers");
    this.clients.set(id, { subscription, leftAt: clockMs() });
  }

  forget(id: string): void {
    this.clients.get(id)?.subscription.unsubscribe();
    this.clients.delete(id);
  }

  tick(): void {
    for (const [id, { leftAt }] of this.clients) {
      if (this.clients.size <= MAX_ABSENTEES && clockMs() - leftAt < REMEMBER_MS) return;
      this.forget(id);
    }
  }
}
