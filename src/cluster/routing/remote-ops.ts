import { HeadraceError } from "../../api/errors";
import { OpKind } from "../../wire/schema";
import { Asker } from "../pending-op";
import type { Arrival, Courier } from "../nats/publisher";
import type { Home } from "../local-broker";
import { costOf, type Parcel, parcel } from "../parcel";
import type { Subjects } from "../nats/subjects";

const KEEP_ALIVE = parcel(OpKind.Skip);
const KEEP_ALIVE_MS = 1000;
const SILENCE_MS = 4000;
const MAX_OPEN_BYTES = 256 * 1024 * 1024;

const { Send, Request, GroupAdd, GroupDiscard, GroupMembers, Purge, PurgeAll } = OpKind;
const SERVED = new Set([Send, Request, GroupAdd, GroupDiscard, GroupMembers, Purge, PurgeAll]);
const FOLLOW_UPS = new Set([OpKind.CancelSend, OpKind.Pull, OpKind.CancelCall]);

/** One side of the talk between two brokers about one op. */
interface Exchange {
  /** The other side's subject; unknown to the asking side until it has heard from it. */
  other: string | undefined;
  /** What waits for that. */
  early: Parcel[];
  said: number;
  heard: number;
  unheardMs: number;
  unsaidMs: number;
  /** With nothing: nobody took the op. */
  hear(parcel: Parcel | undefined): void;
  silenced(): void;
}

/** Has ops applied by other brokers, and applies theirs. Each side gives up on a silent other. */
export class Exchanges {
  private readonly open = new Map<string, Exchange>();
  private lastId = 0;
  private openBytes = 0;

  constructor(
    private readonly courier: Courier,
    private readonly subjects: Subjects,
    private readonly home: Home,
  ) {
    courier.subscribe(subjects.exchange(courier.id, "*"), (arrival) => this.hear(arrival));
  }

  /** Hands the asker's op to the broker that listens on the subject; else calls `nobody`. */
  ask(subject: string, asker: Asker, nobody: () => void): void {
    const own = this.subjects.exchange(this.courier.id, ++this.lastId);
    const cost = costOf(asker.op);
    try {
      if (this.openBytes + cost > MAX_OPEN_BYTES) {
        throw new HeadraceError("BROKER_FULL", "Too much is waiting for other brokers to answer.");
      }
      this.courier.publish(subject, asker.op, own, asker.op.kind === OpKind.Request);
    } catch (error) {
      return asker.refuse(error);
    }
    this.openBytes += cost;
    const close = (): void => {
      if (this.open.delete(own)) this.openBytes -= cost;
    };
    const exchange = this.enrol(own, undefined, {
      hear: (answer) => {
        if (answer) asker.answer(answer);
        if (!answer || asker.hasEnded) close();
        if (!answer && !asker.hasEnded) nobody();
      },
      silenced: () => {
        close();
        const reason = "The other broker stopped answering. This may have taken effect there.";
        asker.refuse(new HeadraceError("OUTCOME_UNKNOWN", reason));
      },
    });
    asker.onFollowUp = (followUp) => {
      this.say(own, exchange, followUp);
      if (followUp.kind !== OpKind.CancelCall) return;
      asker.end();
      if (exchange.other) close();
    };
  }

  /** Applies an op that another broker has asked for. */
  readonly serve = ({ parcel: op, reply }: Arrival): void => {
    if (!op || !reply || !SERVED.has(op.kind)) return;
    const own = this.subjects.exchange(this.courier.id, ++this.lastId);
    const asker = new Asker(op, (answer) => this.say(own, exchange, answer));
    const cancel = (): void => {
      const kind = op.kind === OpKind.Request ? OpKind.CancelCall : OpKind.CancelSend;
      asker.onFollowUp?.(parcel(kind));
      asker.end();
    };
    const exchange = this.enrol(own, reply, {
      hear: (followUp) => {
        if (followUp && FOLLOW_UPS.has(followUp.kind)) asker.onFollowUp?.(followUp);
      },
      silenced: cancel,
    });
    asker.onEnd = () => this.open.delete(own);
    this.home.apply(asker);
    // The caller needs this side's subject at once, to pull or to cancel.
    if (op.kind === OpKind.Request && !asker.hasEnded) this.say(own, exchange, KEEP_ALIVE);
  };

  tick(elapsedMs: number): void {
    for (const [own, exchange] of this.open) {
      if ((exchange.unheardMs += elapsedMs) > SILENCE_MS) exchange.silenced();
      else if (exchange.other && (exchange.unsaidMs += elapsedMs) >= KEEP_ALIVE_MS) {
        this.say(own, exchange, KEEP_ALIVE);
      }
    }
  }

  /** What was on its way may be lost, so no exchange can be trusted to be whole. */
  abandonAll(): void {
    for (const exchange of this.open.values()) exchange.silenced();
  }

  private enrol(
    own: string,
    other: string | undefined,
    handlers: Pick<Exchange, "hear" | "silenced">,
  ): Exchange {
    const exchange = {
      ...handlers,
      other,
      early: [],
      unheardMs: 0,
      unsaidMs: 0,
      said: 0,
      heard: 0,
    };
    this.open.set(own, exchange);
    return exchange;
  }

  /** `number` counts what each side has said, so that a lost part of a stream cannot go unseen. */
  private say(own: string, exchange: Exchange, said: Parcel): void {
    if (!exchange.other) return void exchange.early.push(said);
    exchange.unsaidMs = 0;
    try {
      this.courier.publish(exchange.other, { ...said, number: exchange.said++ }, own);
    } catch {
      // The other side finds the gap, or the silence.
    }
  }

  private hear({ parcel: heard, subject, reply }: Arrival): void {
    const exchange = this.open.get(subject);
    if (!exchange) return;
    if (!heard) return exchange.other ? exchange.silenced() : exchange.hear(undefined);
    if (heard.number !== exchange.heard++) return exchange.silenced();
    exchange.unheardMs = 0;
    exchange.other = reply;
    for (const early of exchange.early.splice(0)) this.say(subject, exchange, early);
    if (heard.kind !== OpKind.Skip) exchange.hear(heard);
  }
}
