// The connections between the clients and the broker.
import type { ConnectionListener, Transport } from "#internal/transport/transport";
import type { BrokerProcess, Ending } from "./broker-process";
import type { ClientLibrary } from "./client-library";
import type { Random } from "./random";
import type { Machine } from "./scheduler";

/** Sees each frame, so that the model knows what really happened. */
export interface Tap {
  clientOpened(connection: number, machine: Machine): void;
  brokerStarted(): void;
  brokerEnded(): void;
  brokerRead(connection: number, frame: Buffer): void;
  brokerWrote(connection: number, frame: Buffer): void;
  brokerLost(connection: number): void;
  clientRead(connection: number, frame: Buffer, arrivedAt: number): void;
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
  readonly brokerMachine;
  /** Machines whose new connections are refused. */
  readonly severed = new Set<Machine>();

  /** Those that the broker takes to be open. */
  private readonly connections = new Map<number, Connection>();
  private lastConnection = 0;

  constructor(
    private readonly broker: BrokerProcess,
    readonly maxLatencyMs: number,
    private readonly random: Random,
    private readonly tap: Tap,
  ) {
    this.brokerMachine = broker.machine;
  }

  startBroker() {
    this.broker.start((id, frame) => this.writeToClient(id, frame));
    this.tap.brokerStarted();
  }

  stopBroker(ending: Ending) {
    this.broker.stop(ending);
    this.tap.brokerEnded();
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
      this.tap.clientOpened(id, machine);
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
      if (this.broker.isUp && !this.severed.has(machine)) this.connections.set(id, connection);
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
    this.tap.brokerWrote(id, frame);
    const connection = this.connections.get(id);
    if (!connection) return false;
    this.carry(connection, this.brokerMachine, connection.machine, (arrivedAt) => {
      if (!connection.listener) return;
      this.tap.clientRead(id, frame, arrivedAt);
      connection.listener.frame(frame);
    });
    return true;
  }

  private readAtBroker(id: number, frame: Buffer) {
    if (!this.connections.has(id)) return;
    this.tap.brokerRead(id, frame);
    this.broker.receive(id, frame);
  }

  private hangUp(id: number) {
    if (!this.connections.delete(id)) return;
    this.tap.brokerLost(id);
    this.broker.suspect(id);
  }
}
