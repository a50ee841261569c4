// The real broker's logic on a simulated machine, from each start to its end.
import type { BrokerOptions } from "headrace";
import { nativeSettings } from "#internal/broker/native";
import { brokerOptions } from "#internal/broker/options";
import { SimulatedBroker } from "./addon";
import { Disk } from "./disk";
import type { Random } from "./random";
import type { Machine } from "./scheduler";

/** As in native/server/server.cpp. */
const NOTICED_PAUSE_MS = 100;

/** The wall clock is this far ahead of the machine's. */
export const WALL_OFFSET_MS = Date.UTC(2030, 0);

export type Ending = "close" | "kill" | "power cut";

export class BrokerProcess {
  /** How many brokers have been started. The model knows each by this number. */
  starts = 0;
  startedAt = 0;
  /** Of each broker that has ended. With a full disk, its last changes may not have been stored. */
  readonly ends: {
    ending: Ending;
    clock: number;
    at: number;
    commits: number;
    hadFullDisk: boolean;
  }[] = [];
  readonly disk: Disk | undefined;
  /** When each commit ended, on its machine's clock. */
  readonly commitEnds: number[] = [];

  private native: InstanceType<typeof SimulatedBroker> | undefined;
  /** The monotonic clock starts again after a power cut. */
  private bootedAt = 0;
  private unexcusedMs = 0;
  private wakeTimer: unknown;
  private diskTimer: unknown;
  private isDiskDue = false;
  /** The disk was full at the last commit. */
  private isBehindFullDisk = false;

  constructor(
    readonly machine: Machine,
    private readonly options: BrokerOptions,
    private readonly maxCommitMs: number,
    private readonly random: Random,
  ) {
    this.disk = options.dataDir === undefined ? undefined : new Disk();
    machine.afterInput = () => this.turn();
  }

  get commits() {
    return this.commitEnds.length;
  }

  get isUp() {
    return this.native !== undefined;
  }

  /** The clock that its frames show. */
  get uptimeMs() {
    return this.machine.clock - this.bootedAt;
  }

  get wallClock() {
    return this.machine.clock + WALL_OFFSET_MS;
  }

  get isCommitting(): boolean {
    return this.native?.isCommitting() ?? false;
  }

  start(write: (connection: number, frame: Buffer) => boolean) {
    const settings = nativeSettings(brokerOptions.parse(this.options), []);
    this.native = new SimulatedBroker(settings, ++this.starts * 1e6, write);
    this.startedAt = this.machine.now;
    this.awake().setWallOffset(WALL_OFFSET_MS + this.bootedAt);
    if (this.disk) this.native.load(this.disk.native, settings);
    this.native.expectReturningClients();
  }

  stop(ending: Ending) {
    if (ending === "close") this.awake().close();
    // A commit may reach the disk, with no time left to tell anyone.
    else if (this.disk && this.random.chance(0.7)) this.awake().finishDiskWork();
    this.ends.push({
      ending,
      clock: this.machine.clock,
      at: this.machine.now,
      commits: this.commits,
      hadFullDisk: this.isBehindFullDisk || !!this.disk?.isFull,
    });
    this.native.destroy();
    this.native = undefined;
    if (ending !== "power cut") return;
    this.disk?.cutPower(this.random);
    this.bootedAt = this.machine.clock - 1;
  }

  /** For the end of a run. */
  destroy() {
    this.native?.destroy();
    this.native = undefined;
    this.disk?.native.destroy();
  }

  /** Like the real server, it notices a long pause only if its clock ran meanwhile. */
  pause(ms: number, clockStops: boolean) {
    this.machine.pause(ms, clockStops);
    if (!clockStops && ms > NOTICED_PAUSE_MS) this.unexcusedMs += ms;
    this.machine.setImmediate(() => {});
  }

  receive(connection: number, frame: Buffer) {
    this.awake().receive(connection, frame);
  }

  suspect(connection: number) {
    this.awake().suspect(connection);
  }

  private awake() {
    this.native.setTime(this.uptimeMs);
    if (this.unexcusedMs > 0) this.native.excusePause(this.unexcusedMs);
    this.unexcusedMs = 0;
    return this.native;
  }

  private turn() {
    const { machine } = this;
    machine.clearTimer(this.wakeTimer);
    if (!this.native) return;
    const waitMs = this.awake().turn() + this.bootedAt - machine.clock;
    if (waitMs <= 0) this.turnAgain();
    else if (waitMs < 2 ** 53) this.wakeTimer = machine.setTimer(() => {}, waitMs);
    if (this.disk) this.driveDisk();
  }

  /** An immediate would run in this turn of the machine, and cause no other. */
  private turnAgain() {
    this.machine.arrive(this.machine.now, () => {});
  }

  /** Whatever a turn asks of the disk is done some time later. */
  private driveDisk() {
    const { machine } = this;
    if (!this.isDiskDue) {
      if (machine.hasTimer(this.diskTimer)) return;
      const ms = this.random.between(1, this.maxCommitMs);
      this.diskTimer = machine.setTimer(() => (this.isDiskDue = true), ms);
      return;
    }
    this.isDiskDue = false;
    if (this.isCommitting) {
      this.commitEnds.push(machine.clock);
      this.isBehindFullDisk = this.disk!.isFull;
    }
    if (this.native.finishDiskWork()) this.turnAgain();
  }
}
