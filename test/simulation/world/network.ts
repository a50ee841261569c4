// The real broker's logic on a simulated machine, and the connections to it.
import { createRequire } from "node:module";
import type { BrokerOptions } from "headrace";
import { nativeSettings } from "#internal/broker/native";
import { brokerOptions } from "#internal/broker/options";
import type { ConnectionListener, Transport } from "#internal/transport/transport";
import type { ClientLibrary } from "./client-library";
import type { Random } from "./random";
import type { Machine } from "./scheduler";

const { SimulatedBroker } = createRequire(import.meta.url)(
  "../../../build/addon/Release/simulated_broker.node",
);

/** As in native/server/server.cpp. */
const NOTICED_PAUSE_MS = 100;

/** Sees each frame, so that the model knows what really happened. */
export interface Tap {
  brokerRead(machine: Machine, frame: Buffer): void;
  brokerWrote(frame: Buffer): void;
  clientRead(machine: Machine, frame: Buffer, arrivedAt: number): void;
}

interface Connection {
  machine: Machine;
  /** Tells the client that it has ended. */
  fail(): void;
  listener: ConnectionListener | undefined;
  /** What would arrive after this is lost. */
  brokenAt: number;
  /** When the last thing sent each way arrives. */
  lastArrival: Map<Machine, number>;
}

export class Network {
  /** How many brokers have been started. */
  starts = 0;
  /** Machines whose new connections are refused. */
  readonly severed = new Set<Machine>();

  private broker: InstanceType<typeof SimulatedBroker> | undefined;
  /** Those that the broker takes to be open. */
  private readonly connections = new Map<number, Connection>();
  private lastConnection = 0;
  private unexcusedMs = 0;
  private brokerTimer: unknown;

  constructor(
    readonly brokerMachine: Machine,
    private readonly options: BrokerOptions,
    readonly maxLatencyMs: number,
    private readonly random: Random,
    private readonly tap: Tap,
  ) {
    brokerMachine.afterInput = () => this.turn();
  }

  get isBrokerUp() {
    return this.broker !== undefined;
  }

  startBroker() {
    const settings = nativeSettings(brokerOptions.parse(this.options), []);
    const write = (id: number, frame: Buffer) => this.writeToClient(id, frame);
    this.broker = new SimulatedBroker(settings, ++this.starts * 1e6, write);
    this.awakeBroker().expectReturningClients();
  }

  /** Like the real server, it notices a long pause only if its clock ran meanwhile. */
  pauseBroker(ms: number, clockStops: boolean) {
    this.brokerMachine.pause(ms, clockStops);
    if (!clockStops && ms > NOTICED_PAUSE_MS) this.unexcusedMs += ms;
    this.brokerMachine.setImmediate(() => {});
  }

  stopBroker(saysGoodbye: boolean) {
    if (saysGoodbye) this.broker?.sayGoodbye();
    this.broker?.destroy();
    this.broker = undefined;
    for (const connection of this.connections.values())
      this.carry(connection, this.brokerMachine, connection.machine, connection.fail, true);
    this.connections.clear();
  }

  /** Loses what is on its way to or from a machine. Each end finds out only if it `isNoticed`. */
  cut(machine: Machine, isNoticed: boolean) {
    const { now } = this.brokerMachine.scheduler;
    for (const [id, connection] of this.connections) {
      if (connection.machine !== machine) continue;
      connection.brokenAt = Math.min(connection.brokenAt, now);
      if (!isNoticed) continue;
      machine.arrive(now + this.latency(), connection.fail);
      this.brokerMachine.arrive(now + this.latency(), () => this.hangUp(id));
    }
  }

  /** Ends the connections that broke unseen. */
  mend() {
    this.severed.clear();
    for (const [id, { brokenAt, machine, fail }] of this.connections) {
      if (brokenAt === Infinity) continue;
      machine.arrive(machine.now, fail);
      this.brokerMachine.arrive(this.brokerMachine.now, () => this.hangUp(id));
    }
  }

  transport({ host: { machine }, HeadraceError }: ClientLibrary): Transport {
    const open = (listener: ConnectionListener) => {
      const id = ++this.lastConnection;
      const connection: Connection = {
        machine,
        listener,
        brokenAt: Infinity,
        lastArrival: new Map(),
        fail() {
          const { listener } = connection;
          connection.listener = undefined;
          listener?.down(new HeadraceError("UNREACHABLE", "the connection was closed"));
        },
      };
      if (this.broker && !this.severed.has(machine)) this.connections.set(id, connection);
      else machine.arrive(machine.now + this.latency(), connection.fail);
      const toBroker = (run: () => void) =>
        this.carry(connection, machine, this.brokerMachine, run);
      return {
        send: (frame: Buffer) => toBroker(this.readAtBroker.bind(this, id, Buffer.from(frame))),
        close: () => {
          connection.listener = undefined;
          toBroker(() => this.hangUp(id));
        },
      };
    };
    return { name: "the simulated broker", remote: true, open };
  }

  private latency() {
    return this.random.between(1, this.maxLatencyMs);
  }

  private carry(
    connection: Connection,
    from: Machine,
    to: Machine,
    run: (at: number) => void,
    isSure = false,
  ) {
    const at = Math.max(from.now + this.latency(), connection.lastArrival.get(to) ?? 0);
    connection.lastArrival.set(to, at);
    to.arrive(at, () => (isSure || at <= connection.brokenAt) && run(at));
  }

  private writeToClient(id: number, frame: Buffer) {
    const connection = this.connections.get(id);
    if (!connection) return false;
    this.tap.brokerWrote(frame);
    this.carry(connection, this.brokerMachine, connection.machine, (arrivedAt) => {
      if (!connection.listener) return;
      this.tap.clientRead(connection.machine, frame, arrivedAt);
      connection.listener.frame(frame);
    });
    return true;
  }

  private readAtBroker(id: number, frame: Buffer) {
    const connection = this.connections.get(id);
    if (!connection) return;
    this.tap.brokerRead(connection.machine, frame);
    this.awakeBroker().receive(id, frame);
  }

  private hangUp(id: number) {
    if (this.connections.delete(id)) this.awakeBroker().suspect(id);
  }

  private awakeBroker() {
    this.broker.setTime(this.brokerMachine.clock);
    if (this.unexcusedMs > 0) this.broker.excusePause(this.unexcusedMs);
    this.unexcusedMs = 0;
    return this.broker;
  }

  private turn() {
    const machine = this.brokerMachine;
    machine.clearTimer(this.brokerTimer);
    if (!this.broker) return;
    const waitMs = this.awakeBroker().turn() - machine.clock;
    if (waitMs <= 0) machine.setImmediate(() => {});
    else if (waitMs < 2 ** 53) this.brokerTimer = machine.setTimer(() => {}, waitMs);
  }
}
