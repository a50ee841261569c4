// Responders, requests and streams of replies.
import { checkNotExpired } from "./handovers";
import { type Entry, replyBody } from "./ledger";
import type { Action, Program } from "./program";
import { SERVICES } from "./scenario";
import { Subscriber } from "./subscribing";

const CODES = ["NO_RESPONDER", "CHANNEL_FULL", "TIMEOUT", "OUTCOME_UNKNOWN", "REMOTE_ERROR"];
const STREAM_WINDOW = 16;

/** How a request is answered follows from its number, so that its caller knows what to expect. */
const partsOf = ({ id }: Entry) => [1, 3, 40][id % 3];
const throws = ({ id }: Entry) => id % 7 === 0;
const goesQuiet = ({ id }: Entry) => id % 5 === 0;

/** How many parts each stream's caller has read. */
const partsRead = new WeakMap<Entry, number>();

async function* stream(responder: Subscriber, entry: Entry) {
  for (let part = 0; part < partsOf(entry); part++) {
    const lead = part - (partsRead.get(entry) ?? 0);
    responder.program.world.check(
      lead <= STREAM_WINDOW,
      `stream ${entry.id} ran ${lead} parts ahead`,
    );
    if (part < 3) await responder.work();
    yield replyBody(entry, part);
  }
  if (goesQuiet(entry)) await new Promise(() => {});
}

function respond(program: Program) {
  const { world, client } = program;
  const name = world.random.pick(SERVICES);
  const responder = new Subscriber(program, "responder", name, {
    concurrency: world.random.pick([1, 3]),
  });
  const answer = (body: unknown) => {
    const entry = world.ledger.entryOf(body);
    world.log(`${responder.name} is asked ${entry.id}`);
    world.check(!entry.wasAsked, `request ${entry.id} ran twice`);
    checkNotExpired(entry, responder);
    entry.wasAsked = true;
    if (throws(entry)) throw Object.assign(new Error("refused"), { code: entry.id });
    if (name === "tail") return stream(responder, entry);
    return responder.work()?.then(() => replyBody(entry, 0)) ?? replyBody(entry, 0);
  };
  return responder.start((options) => client.respond(name, answer, options));
}

async function ask(
  program: Program,
  destination: string,
  call: (entry: Entry, body: unknown, options: object) => Promise<void>,
) {
  const { world } = program;
  const ttlMs = world.random.pick([30, 500, 4000]);
  const options = { timeoutMs: ttlMs, signal: program.maybeSignal(0.2, 300) };
  const { entry, body } = world.ledger.add({
    kind: "request",
    sender: program,
    destination,
    ttlMs,
    mayWait: false,
  });
  const label = `request ${entry.id} to ${destination} in ${ttlMs}`;
  const { error } = await program.call(label, () => call(entry, body, options), CODES);
  entry.outcome = error?.code ?? "accepted";
  if (error?.message.startsWith("No reply came") && !partsRead.has(entry))
    entry.timedOutAt = entry.sentAt + ttlMs;
  if (error?.code === "REMOTE_ERROR")
    world.check(
      (error.cause as { code: number }).code === entry.id,
      `${label} got ${error.message}`,
    );
}

function request(program: Program) {
  const { world, client } = program;
  const name = world.random.pick(SERVICES);
  return ask(program, name, async (entry, body, options) => {
    const reply = await client.request(name, body, options);
    world.check(reply === replyBody(entry, 0), `request ${entry.id} got ${reply}`);
  });
}

function requestStream(program: Program) {
  const { world, client, machine } = program;
  return ask(program, "tail", async (entry, body, options) => {
    let read = 0;
    for await (const part of client.requestStream("tail", body, options)) {
      world.check(
        part === replyBody(entry, read),
        `stream ${entry.id} got ${part} as part ${read}`,
      );
      partsRead.set(entry, ++read);
      if (world.random.chance(0.03)) return;
      if (world.random.chance(0.1)) await machine.sleep(100);
    }
    world.check(
      read === partsOf(entry) && !goesQuiet(entry),
      `stream ${entry.id} was cut short in silence`,
    );
  });
}

export const REQUESTS: Action[] = [
  [2, respond],
  [8, request],
  [4, requestStream],
];
