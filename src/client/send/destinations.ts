import { encodeName } from "../../util/names";
import { NO_BYTES } from "../../wire/schema";

const MAX_IDLE = 250_000;
const SWEEP_MS = 1000;

/** A channel, a lane of one, or a group that has been sent to. */
export class Destination<Run = unknown> {
  /** Sent to it, and not yet queued or refused. A channel's include those of its lanes. */
  bytes = 0;
  /** It has been sent to since the last sweep. */
  isRecent = true;
  /** Its latest run of posts, until that has ended, and the run's index in its batch. */
  posts: Run | undefined;
  postsIndex = 0;
  readonly encodedLane: Uint8Array;
  /** Only those that have `bytes`, since there may be millions. */
  private lanes: Map<string, Destination<Run>> | undefined;

  constructor(
    readonly name: string,
    readonly encoded: Uint8Array,
    /** A lane has both of these. */
    readonly lane?: string,
    readonly channel?: Destination<Run>,
  ) {
    this.encodedLane = lane === undefined ? NO_BYTES : Buffer.from(lane);
  }

  laneNamed(lane: string): Destination<Run> {
    return this.lanes?.get(lane) ?? new Destination(this.name, this.encoded, lane, this);
  }

  charge(bytes: number): void {
    const { channel } = this;
    if (channel) {
      if (this.bytes === 0) (channel.lanes ??= new Map()).set(this.lane!, this);
      channel.bytes += bytes;
    }
    this.bytes += bytes;
  }

  release(bytes: number): void {
    const { channel } = this;
    this.bytes -= bytes;
    if (!channel) return;
    channel.bytes -= bytes;
    if (this.bytes === 0) channel.lanes?.delete(this.lane!);
  }
}

/** The channels, or the groups, that are being sent to. Checking a name costs more than a send. */
export class Destinations<Run> {
  private readonly byName = new Map<string, Destination<Run>>();
  private sinceSweepMs = 0;

  get(name: string, lane?: string): Destination<Run> {
    const { byName } = this;
    let destination = byName.get(name);
    if (!destination) {
      // A copy, since a Buffer that is kept pins the whole pool slab that it was cut from.
      destination = new Destination(name, new Uint8Array(encodeName(name)));
      if (byName.size > 0 && byName.size % MAX_IDLE === 0) this.sweep(false);
      byName.set(name, destination);
    }
    destination.isRecent = true;
    return lane === undefined ? destination : destination.laneNamed(lane);
  }

  tick(elapsedMs: number): void {
    if ((this.sinceSweepMs += elapsedMs) >= SWEEP_MS) this.sweep(true);
  }

  private sweep(keepsRecent: boolean): void {
    this.sinceSweepMs = 0;
    for (const destination of this.byName.values()) {
      const isKept = destination.bytes > 0 || (keepsRecent && destination.isRecent);
      if (!isKept) this.byName.delete(destination.name);
      destination.isRecent = false;
    }
  }
}
