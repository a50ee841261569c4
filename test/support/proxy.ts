import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import { onTestFinished } from "vitest";

/** A loopback TCP proxy in front of a broker, which breaks connections on demand. */
export async function startProxy(brokerUrl: string, bytesPerMs?: number) {
  const sockets = new Set<Socket>();
  let refusing = false;
  let sentBytes = 0;
  let rewrite = (data: Buffer) => data;
  const frozen = new WeakSet<Socket>();

  const forward = (from: Socket, to: Socket) => {
    sockets.add(from);
    from.on("data", (received: Buffer) => {
      if (frozen.has(from)) return;
      const data = rewrite(received);
      if (!bytesPerMs) return to.write(data);
      from.pause();
      setTimeout(() => (to.write(data), from.resume()), data.length / bytesPerMs);
    });
    from.on("error", () => {});
    from.on("close", () => {
      sockets.delete(from);
      if (!frozen.has(from)) to.end();
    });
  };
  const server = createServer({ noDelay: true }, (near) => {
    if (refusing) return void near.destroy();
    const far = connect({ host: "127.0.0.1", port: +new URL(brokerUrl).port, noDelay: true });
    near.on("data", (data) => (sentBytes += data.length));
    forward(near, far);
    forward(far, near);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");

  const cut = () => sockets.forEach((socket) => socket.destroy());
  onTestFinished(() => {
    server.close();
    cut();
  });
  return {
    url: `tcp://127.0.0.1:${(server.address() as AddressInfo).port}`,
    /** What the clients have written so far, whether or not it arrived. */
    sentBytes: () => sentBytes,
    /** Ends every connection, and loses what was on its way. */
    cut,
    /** The present connections swallow everything from now on, and neither end is told. */
    freeze: () => sockets.forEach((socket) => frozen.add(socket)),
    /** Changes the next occurrence of a text, in either direction. */
    replaceOnce(text: string, other: string) {
      rewrite = (data) => {
        if (!data.includes(text)) return data;
        rewrite = (later) => later;
        return Buffer.from(
          data.toString("latin1").replace(text, () => other),
          "latin1",
        );
      };
    },
    /** Cuts, and turns new connections away until `mend`. */
    sever() {
      refusing = true;
      cut();
    },
    mend() {
      refusing = false;
    },
  };
}
