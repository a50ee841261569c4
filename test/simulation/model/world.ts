import { BrokerProcess } from "../world/broker-process";
import { Network } from "../world/network";
import { Random } from "../world/random";
import { Scheduler } from "../world/scheduler";
import { Ledger } from "./ledger";
import type { Path } from "./paths";
import { Pauses } from "./pauses";
import type { Program } from "./program";
import { chooseScenario, limitsStarts } from "./scenario";
import { Wiretap } from "./wiretap";

/** All that one run shares. */
export class World {
  readonly random;
  readonly scenario;
  readonly broker;
  readonly network;
  readonly scheduler = new Scheduler();
  /** The test's own machine, which never pauses. */
  readonly director = this.scheduler.addMachine();
  readonly ledger = new Ledger(this);
  readonly pauses = new Pauses(this);
  /** Those that have closed too. */
  readonly programs: Program[] = [];
  readonly trace: string[] = [];
  readonly failures: string[] = [];
  readonly reached = new Set<Path>();
  /** What each promise that has not settled was for. */
  readonly pending = new Set<{ label: string }>();
  /** From here on, work takes no time and succeeds. */
  isDraining = false;
  /** No fault begins before this, unless faults may overlap. */
  calmAt = 0;
  /** The last fault was a restart, and nothing else delayed the clients' return. */
  hadCleanRestart = false;

  constructor(seed: number) {
    const random = (this.random = new Random(seed));
    this.scenario = chooseScenario(random, seed % 5 >= 3);
    const { broker, maxLatencyMs, maxCommitMs } = this.scenario;
    this.broker = new BrokerProcess(this.addMachine(), broker, maxCommitMs, random);
    this.network = new Network(this.broker, maxLatencyMs, random, new Wiretap(this));
  }

  /** How long clocks have stood still, over all machines. */
  get stoppedMs() {
    return this.scheduler.machines.reduce((sum, machine) => sum + machine.stoppedMs, 0);
  }

  /** The same, less any pause that is still to run its course. */
  get pastStoppedMs() {
    const { machines, now } = this.scheduler;
    return machines.reduce((sum, machine) => sum - (machine.now - now), this.stoppedMs);
  }

  addMachine() {
    return this.scheduler.addMachine(this.random.between(0, 1e9));
  }

  log(event: string) {
    this.trace.push(`${this.scheduler.now} ${event}`);
  }

  reach(path: Path, isReached = true) {
    if (isReached) this.reached.add(path);
  }

  check(holds: boolean, otherwise: string) {
    if (holds) return;
    this.log(`FAILED: ${otherwise}`);
    this.failures.push(otherwise);
  }

  /** Waits until `findProblem` finds none: for a simulated minute, or while a limit lets work through. */
  async eventually(findProblem: () => Promise<string | undefined> | string | undefined) {
    let problem = await findProblem();
    for (let second = 0; problem && second < 60; second++) {
      const { length } = this.ledger.deals;
      await this.director.sleep(1000);
      if (limitsStarts(this.scenario.limits) && this.ledger.deals.length > length) second = 0;
      problem = await findProblem();
    }
    this.check(!problem, `a minute later, ${problem}`);
  }
}
