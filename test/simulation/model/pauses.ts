// Nothing starts on a paused channel, and a pause lasts as long as its channel's messages do.
import type { Period } from "../world/scheduler";
import type { Deal, Handover } from "./ledger";
import type { Program } from "./program";
import type { World } from "./world";

/** A pause or a resume, from when the broker read it until it answered, in true time. */
export interface PauseChange extends Period {
  channel: string;
  pauses: boolean;
  broker: number;
  /** Any other may or may not have taken effect. */
  isConfirmed?: boolean;
}

export class Pauses {
  readonly changes: PauseChange[] = [];

  constructor(private readonly world: World) {}

  begin(channel: string, pauses: boolean) {
    const { at, broker } = this.world.ledger.moment;
    const change: PauseChange = { broker, channel, pauses, from: at, to: Infinity };
    this.changes.push(change);
    return change;
  }

  end(change: PauseChange, isConfirmed: boolean) {
    Object.assign(change, { to: this.world.broker.machine.now, isConfirmed });
  }

  brokerEnded() {
    const { scenario, broker } = this.world;
    for (const change of this.changes) change.to = Math.min(change.to, broker.machine.now - 1);
    if (scenario.hasDataDir || !scenario.hasLanes) return;
    for (const { name } of scenario.channels) this.end(this.begin(name, false), true);
  }

  /** Whether it was paused for all of that time, or for none of it. Undefined if that is not known. */
  during(channel: string, { from, to }: Period) {
    const begun = this.changes.filter((change) => change.channel === channel && change.from <= to);
    const last = begun.findLast((change) => change.isConfirmed && change.to < from);
    const isPaused = last?.pauses ?? false;
    const isInDoubt = begun.some(
      (change) => change.pauses !== isPaused && change.to >= (last?.from ?? 0),
    );
    return isInDoubt ? undefined : isPaused;
  }

  checkDeal({ source, at, entry }: Deal) {
    const isPaused = this.during(source, { from: at, to: at });
    this.world.check(!isPaused, `message ${entry.id} was dealt while ${source} was paused`);
  }

  /** A client that has heard of the pause has given back what it had fetched. */
  checkHandover({ subscriber, deal, startedAt }: Handover) {
    const { program, source, kind, name } = subscriber;
    // Without `ack`, what the broker has forgotten exists only in the client.
    if (kind !== "handler" || (!deal.ack && deal.wasInDoubt)) return;
    const isPaused = this.during(source, { from: program.holder.heardUpTo, to: startedAt });
    this.world.check(!isPaused, `${name} started ${deal.entry.id} while ${source} was paused`);
  }
}

async function checkListed(program: Program, channel: string) {
  const { world, client, machine } = program;
  const from = machine.now;
  const { value } = await program.call("listChannels", () => client.listChannels());
  if (!value) return;
  const isListed = value.channels.some(({ name, paused }) => name === channel && paused);
  const isPaused = world.pauses.during(channel, { from, to: machine.now });
  world.check(isListed === (isPaused ?? isListed), `${channel} is listed with paused: ${isListed}`);
  const last = world.pauses.changes.findLast((change) => change.channel === channel);
  world.reach("a pause outlasts a restart", !!isPaused && last!.broker < world.broker.starts);
}

/** A pause whose program ends first lasts until another's resume, or until the run drains. */
export async function pauseForAWhile(
  program: Program,
  ms = program.world.random.pick([1, 100, 1000]),
) {
  const { world, client, machine } = program;
  const names = world.scenario.channels.map(({ name }) => name);
  // A channel whose workers have fetched ahead is the one to try.
  const fetched = world.ledger.deals.filter(
    ({ source, broker, handover, release }) =>
      names.includes(source) && broker === world.broker.starts && !handover && !release,
  );
  const name = fetched.at(-1)?.source ?? world.random.pick(names);
  await program.call(`pause of ${name}`, () => client.pause(name));
  await machine.sleep(ms);
  world.reach(
    "a pause takes back what was fetched",
    fetched.some(
      ({ source, handover, release }) => source === name && !handover && release?.by === "leaving",
    ),
  );
  if (program.state === "open") await checkListed(program, name);
  if (program.state === "open") await program.call(`resume of ${name}`, () => client.resume(name));
}
