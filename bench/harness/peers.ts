import { existsSync } from "node:fs";

const PEERS = {
  "redis-server": { variable: "REDIS_BIN", installer: "micromamba, mamba or conda" },
  "nats-server": { variable: "NATS_BIN", installer: "Go" },
};

type Peer = keyof typeof PEERS;

/** The program that the user named, or else the one that scripts/setup-peers.sh installed. */
function chosenProgram(peer: Peer): string | undefined {
  const installed = `build/peers/${peer}/bin/${peer}`;
  return process.env[PEERS[peer].variable] || (existsSync(installed) ? installed : undefined);
}

export function programOf(peer: Peer): string {
  return chosenProgram(peer) ?? peer;
}

/** A sentence for each peer that is left to the system. */
export function peerNotes(): string[] {
  return Object.entries(PEERS)
    .filter(([peer]) => !chosenProgram(peer as Peer))
    .map(
      ([peer, { variable, installer }]) =>
        `Using the system's ${peer}, which may be old. For a current one, install ${installer}, or set ${variable}.`,
    );
}
