import { holdTask, type JetStreamHealth, storeTask } from "./health";
import type { JetStream, QueueStream } from "./stream";

const CHECK_EVERY_MS = 1000;
const STREAMS_AT_ONCE = 8;

/** Asks JetStream how it is, since a subscriber cannot tell a broken stream from an empty one. */
export class JetStreamMonitor {
  private readonly checkedIn = new WeakMap<QueueStream, number>();
  private round = 0;
  private idleMs = 0;
  private isChecking = false;

  constructor(
    private readonly jetStream: JetStream,
    private readonly health: JetStreamHealth,
    private readonly streamsInUse: () => QueueStream[],
  ) {}

  tick(elapsedMs: number): void {
    if (this.isChecking || (this.idleMs += elapsedMs) < CHECK_EVERY_MS) return;
    this.idleMs = 0;
    this.isChecking = true;
    void this.checkSome().finally(() => (this.isChecking = false));
  }

  /** The streams take turns, but one that is failing comes first. */
  private async checkSome(): Promise<void> {
    const { manager, admin } = this.jetStream;
    const turns = this.streamsInUse().map((stream) => {
      const isFailing = this.health.isFailing(holdTask(stream.channel));
      const rank = isFailing ? -1 : (this.checkedIn.get(stream) ?? 0);
      return { stream, rank };
    });
    const chosen = turns.sort((a, b) => a.rank - b.rank).slice(0, STREAMS_AT_ONCE);
    this.round++;
    for (const { stream } of chosen) this.checkedIn.set(stream, this.round);
    await Promise.all([
      this.record("serve cluster channels", manager.getAccountInfo()),
      ...chosen.map(({ stream }) => this.checkStream(stream)),
      admin.addReplicas(),
    ]);
  }

  private async checkStream(stream: QueueStream): Promise<void> {
    const task = holdTask(stream.channel);
    const wasFailing = this.health.isFailing(task);
    await this.record(task, stream.check());
    // Sends failed for the same reason, and no other may come to show that they work again.
    if (wasFailing && !this.health.isFailing(task)) this.health.worked(storeTask(stream.channel));
  }

  private record(task: string, check: Promise<unknown>): Promise<void> {
    return check.then(
      () => this.health.worked(task),
      (cause: unknown) => this.health.failed(task, cause),
    );
  }
}
