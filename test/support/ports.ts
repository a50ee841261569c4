import { randomInt } from "node:crypto";
import { createServer } from "node:net";

// A port that the system chose could go to another test while its server is down. So these lie
// below the range that it chooses from, and each of vitest's workers has its own.
const PORTS_PER_WORKER = 250;
const FIRST_PORT = 20_000 + (Number(process.env.VITEST_POOL_ID ?? 0) % 50) * PORTS_PER_WORKER;
let turn = randomInt(PORTS_PER_WORKER);

function isFree(port: number) {
  return new Promise<boolean>((resolve) => {
    const server = createServer().on("error", () => resolve(false));
    server.listen(port, "127.0.0.1", () => server.close(() => resolve(true)));
  });
}

/** Ports for servers that start later, or stop and start again. */
export async function freePorts(count: number) {
  const ports: number[] = [];
  for (let tries = 0; ports.length < count; tries++) {
    if (tries === PORTS_PER_WORKER) throw new Error(`Too few ports are free from ${FIRST_PORT}.`);
    const port = FIRST_PORT + (turn++ % PORTS_PER_WORKER);
    if (await isFree(port)) ports.push(port);
  }
  return ports;
}
