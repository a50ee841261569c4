import { Broker, type Client, connect, type Message } from "headrace";
import { CONCURRENCY, type Driver, type DriverOptions, forEach, laneOf, nextKey } from "./driver";

function posterOf(client: Client, { group, lanes }: DriverOptions): Driver["post"] {
  if (group) return (name, body) => client.groupPost(name, body);
  if (!lanes) return (name, body) => client.post(name, body);
  // Made beforehand, as the channels' names are.
  const names = Array.from({ length: lanes }, (_, index) => laneOf(index, lanes));
  let posted = 0;
  return (name, body) => client.post(name, body, { lane: names[posted++ % lanes] });
}

function driverOf(client: Client, options: DriverOptions): Driver {
  const { acknowledge: ack, asJobs, group, inBatches, iterate, keyed } = options;
  return {
    copies: true,
    post: posterOf(client, options),
    postDelayed: (name, body, delayMs) => client.post(name, body, { delayMs }),
    flush: () => client.confirm(),
    send: keyed
      ? (name, body) => client.send(name, body, { key: nextKey() })
      : (name, body) => client.send(name, body),
    request: (name, body) => client.request(name, body),
    respond: (name) => client.respond(name, (body: unknown) => body),
    async borrowFirst(name) {
      const messages = await client.subscribe(name, { ack: true, prefetch: 1 });
      for await (const message of messages) {
        message.nack({ delayMs: 0 });
        break;
      }
    },
    async consume(name, onBody) {
      const channel = group ? client.newChannel() : name;
      const onMessage = (message: Message): void => onBody(message.body);
      if (inBatches) {
        const onBatch = (messages: Message[]): void => {
          for (const message of messages) onMessage(message);
        };
        const work = (messages: Message[]): Promise<void> => Promise.resolve(onBatch(messages));
        return client.subscribeBatch(channel, asJobs ? work : onBatch, { ack });
      }
      if (asJobs) {
        const work = (message: Message): Promise<void> => Promise.resolve(onMessage(message));
        return client.subscribe(channel, work, { ack, concurrency: CONCURRENCY });
      }
      return Promise.all([
        iterate
          ? client.subscribe(channel, { ack }).then((stream) => void forEach(stream, onMessage))
          : client.subscribe(channel, onMessage, { ack }),
        group && client.groupAdd(name, channel),
      ]);
    },
  };
}

export async function headrace(options: DriverOptions): Promise<Driver> {
  const { url, security } = options;
  return driverOf(await connect(url, { security, timeoutMs: 30_000 }), options);
}

let broker: Promise<Broker> | undefined;

export async function embedded(options: DriverOptions): Promise<Driver> {
  return driverOf(await (await (broker ??= Broker.start())).connect(), options);
}
