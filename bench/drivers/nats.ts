import {
  AckPolicy,
  type Consumer,
  jetstream as jetstreamOf,
  jetstreamManager,
  RetentionPolicy,
  StorageType,
} from "@nats-io/jetstream";
import { connect, type Msg, type NatsConnection } from "@nats-io/transport-node";
import { codecFor, type Driver, type DriverOptions, forEach } from "./driver";

const POSTS_PER_FLUSH = 2000;
const REQUEST_OPTIONS = { timeout: 30_000 };

/** By default the client captures a stack trace for each request. */
function open({ url, tls }: DriverOptions): Promise<NatsConnection> {
  return connect({ servers: url, tls, noAsyncTraces: true });
}

/** As with Redis, one batch is on its way while the next fills. */
function flushing(connection: NatsConnection): Pick<Driver, "flush" | "confirm"> {
  let latest = Promise.resolve();
  return {
    flush() {
      const previous = latest;
      latest = connection.flush();
      return previous;
    },
    confirm: () => connection.flush(),
  };
}

export async function nats(options: DriverOptions): Promise<Driver> {
  const connection = await open(options);
  const codec = codecFor(options);
  let posts = 0;
  return {
    copies: false,
    post(subject, body) {
      connection.publish(subject, codec.encode(body));
      return ++posts % POSTS_PER_FLUSH !== 0;
    },
    ...flushing(connection),
    consume(subject, onBody) {
      const onMessage = (message: Msg): void => onBody(codec.decode(message.data));
      if (options.iterate) void forEach(connection.subscribe(subject), onMessage);
      else connection.subscribe(subject, { callback: (_, message) => onMessage(message) });
      return connection.flush();
    },
    request: (subject, body) =>
      connection.request(subject, body as Buffer, REQUEST_OPTIONS).then(({ data }) => data),
    respond(subject) {
      connection.subscribe(subject, {
        callback: (_, message) => void message.respond(message.data),
      });
      return connection.flush();
    },
  };
}

/** A work queue. Posts are plain publishes, which skip the wait for an answer. */
export async function jetstream(options: DriverOptions): Promise<Driver> {
  const connection = await open(options);
  const manager = await jetstreamManager(connection);
  const client = jetstreamOf(connection, { timeout: 30_000 });
  const { acknowledge } = options;
  await manager.streams.add({
    name: "bench",
    subjects: ["c0"],
    storage: options.onDisk ? StorageType.File : StorageType.Memory,
    ...(acknowledge ? { retention: RetentionPolicy.Workqueue } : { max_msgs: 200_000 }),
  });
  const openConsumer = async (): Promise<Consumer> => {
    await manager.consumers.add("bench", {
      durable_name: "workers",
      ...(acknowledge
        ? { ack_policy: AckPolicy.Explicit, max_ack_pending: 20_000 }
        : { ack_policy: AckPolicy.None }),
    });
    return client.consumers.get("bench", "workers");
  };
  let posts = 0;
  return {
    copies: false,
    post(subject, body) {
      connection.publish(subject, body as Buffer);
      return ++posts % POSTS_PER_FLUSH !== 0;
    },
    ...flushing(connection),
    send: (subject, body) => client.publish(subject, body as Buffer),
    async borrowFirst() {
      const consumer = await openConsumer();
      if (!(await consumer.next())) throw new Error("JetStream delivered nothing");
      // After a nak and a restart, the message would wait for its acknowledgement's timeout.
      await consumer.delete();
    },
    async consume(_, onBody) {
      const consumer = await openConsumer();
      await consumer.consume({
        max_messages: 2000,
        callback: (message) => {
          onBody(message.data);
          if (acknowledge) message.ack();
        },
      });
    },
  };
}
