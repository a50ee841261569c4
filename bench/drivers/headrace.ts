import { Broker, type Client, connect } from "headrace";
import type { Driver, DriverOptions } from "./driver";

function driverOf(client: Client, { acknowledge: ack, group }: DriverOptions): Driver {
  return {
    copies: true,
    post: group
      ? (name, body) => client.groupPost(name, body)
      : (name, body) => client.post(name, body),
    postDelayed: (name, body, delayMs) => client.post(name, body, { delayMs }),
    flush: () => client.confirm(),
    send: (name, body) => client.send(name, body),
    async consume(name, onBody) {
      const channel = group ? client.newChannel() : name;
      await Promise.all([
        client.subscribe(channel, (message) => onBody(message.body), { ack }),
        group && client.groupAdd(name, channel),
      ]);
    },
  };
}

export async function headrace(options: DriverOptions): Promise<Driver> {
  return driverOf(await connect(options.url, { timeoutMs: 30_000 }), options);
}

let broker: Promise<Broker> | undefined;

export async function embedded(options: DriverOptions): Promise<Driver> {
  return driverOf(await (await (broker ??= Broker.start())).connect(), options);
}
