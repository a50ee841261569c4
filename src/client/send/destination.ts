/** A channel or group that has been sent to. */
export class Destination<Run = unknown> {
  /** Sent to it, and not yet queued or refused. */
  bytes = 0;
  /** It has been sent to since the last sweep. */
  isRecent = true;
  /** Its latest run of posts without a lane. */
  private posts: Run | undefined;
  /** The same for the lanes of about one batch, since there may be millions in all. */
  private lanePosts: Map<string, Run> | undefined;
  private lastIndex = 0;
  /** The parts of `bytes` that wait for room, by lane, and their sum. */
  private blocked: Map<string, number> | undefined;
  private blockedBytes = 0;

  constructor(
    readonly name: string,
    readonly encoded: Uint8Array,
  ) {}

  /** Without what other lanes have waiting for room, which must not hold up this one. */
  bytesFor(lane: string | undefined): number {
    if (!this.blocked) return this.bytes;
    return (
      this.bytes - this.blockedBytes + (lane === undefined ? 0 : (this.blocked.get(lane) ?? 0))
    );
  }

  /** `bytes` is negative once they wait no longer. */
  addBlocked(lane: string, bytes: number): void {
    const blocked = (this.blocked ??= new Map<string, number>());
    const sum = (blocked.get(lane) ?? 0) + bytes;
    if (sum > 0) blocked.set(lane, sum);
    else blocked.delete(lane);
    this.blockedBytes += bytes;
    if (blocked.size === 0) this.blocked = undefined;
  }

  release(bytes: number): void {
    if ((this.bytes -= bytes) === 0) this.posts = this.lanePosts = undefined;
  }

  latestPosts(lane: string | undefined): Run | undefined {
    return lane === undefined ? this.posts : this.lanePosts?.get(lane);
  }

  /** `index` is the run's in its batch, and so rises until there is a new batch. */
  setLatestPosts(lane: string | undefined, run: Run, index: number): void {
    if (index <= this.lastIndex) this.lanePosts = undefined;
    this.lastIndex = index;
    if (lane === undefined) this.posts = run;
    else (this.lanePosts ??= new Map()).set(lane, run);
  }
}
