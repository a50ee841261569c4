import { quote } from "../../util/names";
import type { JetStreamHealth } from "./health";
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
      const task = `hold ${quote(stream.channel)}`;
      const rank = this.health.isFailing(task) ? -1 : (this.checkedIn.get(stream) ?? 0);
      return { stream, task, rank };
    });
    const chosen = turns.sort((a, b) => a.rank - b.rank).slice(0, STREAMS_AT_ONCE);
    this.round++;
    for (const { stream } of chosen) this.checkedIn.set(stream, this.round);
    await Promise.all([
      this.record("serve cluster channels", manager.getAccountInfo()),
      ...chosen.map(({ stream, task }) => this.record(task, stream.check())),
      admin.addReplicas(),
    ]);
  }

  private record(task: string, check: Promise<unknown>): Promise<void> {
    return check.then(
      () => this.health.worked(task),
      (cause: unknown) => this.health.failed(task, cause),
    );
  }
}
