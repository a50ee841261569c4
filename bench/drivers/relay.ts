import { Dealer } from "zeromq";
import { atEndOfTick, type Driver, type DriverOptions } from "./driver";

const FRAME_BYTES = 64 * 1024;
const FRAMES_PER_FLUSH = 8;

/** Length-prefixed bodies packed into frames, through bench/processes/relay.cpp. It has no queue or guarantees. */
export function relay({ url }: DriverOptions): Promise<Driver> {
  let socket: Dealer | undefined;
  const open = (routingId: string): Dealer => {
    socket = new Dealer({ routingId, sendHighWaterMark: 0 });
    socket.connect(url);
    return socket;
  };

  const scratch = Buffer.allocUnsafe(2 * FRAME_BYTES);
  let used = 0;
  let frames = 0;
  let receiver = "";
  let writing = Promise.resolve();
  const write = (): void => {
    if (used === 0) return;
    const parts = [receiver, Buffer.from(scratch.subarray(0, used))];
    writing = writing.then(() => (socket ?? open("producer")).send(parts));
    used = 0;
  };
  const schedule = atEndOfTick(write);

  return Promise.resolve({
    copies: true,
    post(channel, body) {
      receiver = channel;
      used = scratch.writeUInt32LE((body as Buffer).length, used);
      scratch.set(body as Buffer, used);
      used += (body as Buffer).length;
      schedule();
      if (used < FRAME_BYTES) return true;
      write();
      return ++frames % FRAMES_PER_FLUSH !== 0;
    },
    flush: () => writing.then(() => new Promise(setImmediate)),
    async consume(channel, onBody) {
      const reader = open(channel);
      // The relay drops what comes for a peer that has not sent it anything.
      await reader.send([channel, ""]);
      await reader.receive();
      void (async () => {
        for await (const [frame] of reader) {
          const { buffer, byteOffset, length } = frame!;
          for (let at = 0; at < length;) {
            const size = frame!.readUInt32LE(at);
            onBody(new Uint8Array(buffer, byteOffset + at + 4, size));
            at += 4 + size;
          }
        }
      })();
    },
  });
}
