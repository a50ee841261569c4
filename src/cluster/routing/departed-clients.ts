import type { Subscription } from "@nats-io/transport-node";
import { clockMs } from "../../util/clock";
import type { Arrival, NatsPublisher } from "../nats/publisher";
import type { Subjects } from "../nats/subjects";

/** As long as the broker keeps membership changes for a client that is disconnected. */
const REMEMBER_MS = 600_000;
const MAX_CLIENTS = 10_000;

/** Answers for clients whose link here has ended, so that one which returns finds what it missed. */
export class DepartedClients {
  /** By client id, the earliest to disconnect first. */
  private readonly clients = new Map<string, { subscription: Subscription; departedAt: number }>();

  constructor(
    private readonly publisher: NatsPublisher,
    private readonly subjects: Subjects,
    private readonly serve: (arrival: Arrival) => void,
  ) {}

  add(id: string): void {
    this.forget(id);
    // A queue, since a client that has moved is absent from several brokers.
    const subscription = this.publisher.subscribe(
      this.subjects.departedClient(id),
      this.serve,
      "keepers",
    );
    this.clients.set(id, { subscription, departedAt: clockMs() });
  }

  forget(id: string): void {
    this.clients.get(id)?.subscription.unsubscribe();
    this.clients.delete(id);
  }

  tick(): void {
    for (const [id, { departedAt }] of this.clients) {
      if (this.clients.size <= MAX_CLIENTS && clockMs() - departedAt < REMEMBER_MS) return;
      this.forget(id);
    }
  }
}
