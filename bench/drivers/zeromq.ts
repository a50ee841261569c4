import { setImmediate as nextTurn } from "node:timers/promises";
import { Pull, Push } from "zeromq";
import { type Driver, type DriverOptions, forEach } from "./driver";

/** With no limit and no timeout, a send is done when it returns. The flow's window bounds the queue. */
function pusher(url: string): Omit<Driver, "consume"> {
  let socket: Push | undefined;
  return {
    copies: false,
    post(_channel, body) {
      if (!socket) {
        socket = new Push({ sendHighWaterMark: 0, sendTimeout: 0 });
        socket.connect(url);
      }
      void socket.send(body as Buffer);
      return true;
    },
    flush: () => nextTurn(),
  };
}

/** zeromq.js at both ends. The consumer binds. */
export function zeromq({ url }: DriverOptions): Driver {
  return {
    ...pusher(url),
    async consume(_channel, onBody) {
      const socket = new Pull({ receiveHighWaterMark: 0 });
      await socket.bind(url);
      void forEach(socket, ([body]) => onBody(body));
    },
  };
}

/** The same producer. The consumer's process has a broker with a `pull` socket in the PULL's place. */
export function zeromqGateway({ url }: DriverOptions): Driver {
  return {
    ...pusher(url),
    async consume(name, onBody) {
      const { Broker } = await import("headrace");
      const broker = await Broker.start({ zeromq: [{ socket: "pull", bind: url, name }] });
      const client = await broker.connect();
      await client.subscribe(name, ({ body }) => onBody(body));
    },
  };
}
