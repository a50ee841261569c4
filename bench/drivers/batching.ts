import { atEndOfTick, type Driver } from "./driver";

export const BATCH = 1000;

/** Gathers a tick's posts, and writes them together. One batch is written while the next fills. */
export function batching<Item>(
  encode: (body: unknown) => Item,
  write: (channel: string, bodies: Item[]) => Promise<unknown>,
): Pick<Driver, "copies" | "post" | "flush" | "confirm" | "send"> {
  let channel = "";
  let bodies: Item[] = [];
  let previous: Promise<unknown> = Promise.resolve();
  let latest = previous;
  let senders: ((written: Promise<unknown>) => void)[] = [];
  const writeNow = (): void => {
    if (bodies.length === 0) return;
    previous = latest;
    latest = write(channel, bodies);
    for (const resolve of senders) resolve(latest);
    bodies = [];
    senders = [];
  };
  const schedule = atEndOfTick(writeNow);
  const post = (name: string, body: unknown): boolean => {
    if (bodies.length === BATCH) writeNow();
    channel = name;
    schedule();
    return bodies.push(encode(body)) < BATCH;
  };
  return {
    copies: false,
    post,
    flush() {
      writeNow();
      return previous;
    },
    confirm() {
      writeNow();
      return latest;
    },
    send: (name, body) =>
      new Promise((resolve) => {
        senders.push(resolve);
        if (!post(name, body)) writeNow();
      }),
  };
}
