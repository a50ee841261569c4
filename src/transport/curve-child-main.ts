// The child process of curve-child.ts.
import {
  decodeFrame,
  encodeFrame,
  FOREIGN_RUNTIME,
  type FromChild,
  needsNode,
  type Serialization,
  type ToChild,
} from "./curve-child";
import { type Connection, failureToOpen, type Transport } from "./transport";
import { curveTransport } from "./curve";

const serialization = process.argv[2] as Serialization;
const connections = new Map<number, Connection>();
/** Kept by address and keys, since a transport learns from its earlier attempts. */
const transports = new Map<string, Transport>();

function sendToParent(message: FromChild): void {
  if (process.connected) process.send?.(message);
}

function open({ id, address, security }: ToChild & { kind: "open" }): void {
  const key = JSON.stringify([address, security]);
  const transport = transports.get(key) ?? curveTransport(address, security);
  transports.set(key, transport);
  try {
    // Bun can stand in for `node` on the PATH.
    if (FOREIGN_RUNTIME) throw needsNode();
    const connection = transport.open({
      frame: (frame) =>
        sendToParent({ kind: "frame", id, frame: encodeFrame(frame, serialization) }),
      down: ({ code, message }) => sendToParent({ kind: "down", id, code, message }),
    });
    connections.set(id, connection);
  } catch (error) {
    const { code, message } = failureToOpen(error);
    sendToParent({ kind: "down", id, code, message });
  }
}

process.on("message", (message: ToChild) => {
  if (message.kind === "open") return open(message);
  const connection = connections.get(message.id);
  if (message.kind === "frame") return connection?.send(decodeFrame(message.frame));
  connection?.close();
  connections.delete(message.id);
});
process.on("disconnect", () => process.exit());
// A signal to the whole process group must leave the host time to close its clients.
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => {});
