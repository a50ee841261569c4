// Brokers of version 1 of the cluster protocol cannot work with these. This finds them, and tells them.
import type { Subscription } from "@nats-io/transport-node";
import { HeadraceError } from "../../api/errors";
import type { OpKind } from "../../wire/schema";
import type { NatsPublisher } from "../nats/publisher";
import type { Subjects } from "../nats/subjects";
import { refused } from "../ops/forwarded-ops";
import { decodeParcel, encodeParcel, type Parcel, parcel } from "../ops/parcel";

// Their messages start with: the version, flags, the broker's id, and a sequence number.
const VERSION = 1;
const HEADER_BYTES = 16;
const WHOLE = 3;
/** A flag that they pass over, by which later brokers know each other's question. */
const ASKING = 4;
/** The op that they answer by saying that they are present. */
const JOINING = 224 as OpKind;
/** They say so every 5 s. */
const FORGET_MS = 12_000;

export const MIXED_VERSIONS =
  "Brokers with versions 1 and 2 of the cluster protocol share this cluster name, and nothing " +
  "crosses between them. Stop the older brokers, or give the newer ones another cluster.name.";

export class FirstVersionBrokers {
  private silentMs = 0;
  private sequence = 0;
  private refusing: Subscription | undefined;

  constructor(
    private readonly id: string,
    private readonly publisher: NatsPublisher,
    private readonly subjects: Subjects,
    private readonly hasClient: (clientId: string) => boolean,
    private readonly warn: (text: string) => void,
  ) {}

  get arePresent(): boolean {
    return this.refusing !== undefined;
  }

  ask(): void {
    this.publish(this.subjects.roster, parcel(JOINING, { name: this.id }), ASKING);
  }

  /** Returns false unless this message to the roster is in their format. */
  hear(message: Buffer): boolean {
    if (message[0] !== VERSION) return false;
    if (message[1]! & ASKING) return true;
    this.silentMs = 0;
    if (this.refusing) return true;
    this.warn(MIXED_VERSIONS);
    // They would take "no responders" to mean that the client is gone, and confirm the send.
    this.refusing = this.publisher.subscribe(
      this.subjects.firstVersionClients,
      (op, { subject, reply }) => {
        if (!reply || op[1] !== WHOLE || !this.hasClient(subject.split(".").at(-1)!)) return;
        const { lengths } = decodeParcel(op.subarray(HEADER_BYTES));
        const error = new HeadraceError("PROTOCOL_MISMATCH", MIXED_VERSIONS);
        this.publish(reply, refused({ error, firstIndex: 0, count: lengths.length }), 0);
      },
    );
    return true;
  }

  tick(elapsedMs: number): void {
    if ((this.silentMs += elapsedMs) < FORGET_MS) return;
    this.refusing?.unsubscribe();
    this.refusing = undefined;
  }

  private publish(subject: string, op: Parcel, flags: number): void {
    const header = Buffer.alloc(HEADER_BYTES);
    header.set([VERSION, WHOLE | flags]);
    header.write(this.id, 2, "hex");
    header.writeUIntLE(++this.sequence, 10, 6);
    this.publisher.publish(subject, Buffer.concat([header, encodeParcel(op)]));
  }
}
