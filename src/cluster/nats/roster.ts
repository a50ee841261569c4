import { sleep } from "../../util/timers";
import type { OpKind } from "../../wire/schema";
import type { NatsPublisher } from "./publisher";
import { RosterNews } from "../ops/bridge-ops";
import { parcel } from "../ops/parcel";
import type { Subjects } from "./subjects";

const HEARTBEAT_MS = 5000;
const FORGET_MS = 3.5 * HEARTBEAT_MS;
/** How long a broker that joins listens for the others to introduce themselves. */
const JOIN_MS = 100;

/** The ids of the other brokers, for the few questions that go to all of them. It routes nothing. */
export class Roster {
  private readonly silentMs = new Map<string, number>();
  private idleMs = 0;

  constructor(
    private readonly publisher: NatsPublisher,
    private readonly subjects: Subjects,
  ) {
    publisher.subscribe(subjects.roster, ({ parcel: news }) => {
      if (!news) return;
      if (news.kind === RosterNews.Closing) return this.forget(news.name);
      this.silentMs.set(news.name, 0);
      if (news.kind === RosterNews.Joining) this.send(RosterNews.Present);
    });
  }

  get ownId(): string {
    return this.publisher.id;
  }

  get others(): string[] {
    return [...this.silentMs.keys()];
  }

  async join(): Promise<void> {
    this.send(RosterNews.Joining);
    await this.publisher.flush();
    await sleep(JOIN_MS);
  }

  sayGoodbye(): void {
    this.send(RosterNews.Closing);
  }

  forget(id: string): void {
    this.silentMs.delete(id);
  }

  tick(elapsedMs: number): void {
    if ((this.idleMs += elapsedMs) >= HEARTBEAT_MS) this.send(RosterNews.Present);
    for (const [id, ms] of this.silentMs) {
      if (ms > FORGET_MS) this.forget(id);
      else this.silentMs.set(id, ms + elapsedMs);
    }
  }

  private send(kind: OpKind): void {
    this.idleMs = 0;
    try {
      this.publisher.publish(this.subjects.roster, parcel(kind, { name: this.publisher.id }));
    } catch {
      // It joins again when NATS is back.
    }
  }
}
