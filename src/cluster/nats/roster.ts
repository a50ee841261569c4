import { setTimeout as sleep } from "node:timers/promises";
import { OpKind } from "../../wire/schema";
import type { Courier } from "./publisher";
import { parcel } from "../parcel";
import type { Subjects } from "./subjects";

const BEAT_MS = 5000;
const FORGET_MS = 3.5 * BEAT_MS;
/** How long a broker that joins listens for the others to introduce themselves. */
const JOIN_MS = 100;

/** The ids of the other brokers, for the few questions that go to all of them. It routes nothing. */
export class Roster {
  private readonly unheardMs = new Map<string, number>();
  private unsaidMs = 0;

  constructor(
    private readonly courier: Courier,
    private readonly subjects: Subjects,
  ) {
    courier.subscribe(subjects.roster, ({ parcel: news }) => {
      if (!news) return;
      if (news.kind === OpKind.Left) return this.forget(news.name);
      this.unheardMs.set(news.name, 0);
      if (news.kind === OpKind.Attach) this.say(OpKind.Joined);
    });
  }

  get ownId(): string {
    return this.courier.id;
  }

  get others(): string[] {
    return [...this.unheardMs.keys()];
  }

  async join(): Promise<void> {
    this.say(OpKind.Attach);
    await this.courier.flush();
    await sleep(JOIN_MS);
  }

  leave(): void {
    this.say(OpKind.Left);
  }

  forget(id: string): void {
    this.unheardMs.delete(id);
  }

  tick(elapsedMs: number): void {
    if ((this.unsaidMs += elapsedMs) >= BEAT_MS) this.say(OpKind.Joined);
    for (const [id, ms] of this.unheardMs) {
      if (ms > FORGET_MS) this.forget(id);
      else this.unheardMs.set(id, ms + elapsedMs);
    }
  }

  private say(kind: OpKind): void {
    this.unsaidMs = 0;
    try {
      this.courier.publish(this.subjects.roster, parcel(kind, { name: this.courier.id }));
    } catch {
      // It joins again when NATS is back.
    }
  }
}
