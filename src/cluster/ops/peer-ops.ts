// What brokers tell each other about themselves. The rest of an envelope is clients' ops and answers.
import type { OpKind } from "../../wire/schema";
import { type Parcel, parcel } from "./parcel";

/** These travel in the `kind` of an ordinary op. */
export const PeerOp = {
  /** It has begun or ceased to hold something. */
  Holds: 240,
  /** All that it holds and knows follows, up to ListEnd. */
  ListStart: 241,
  /** It hears the broker whose id is the name. */
  Knows: 242,
  ListEnd: 243,
  Leaving: 244,
} as unknown as Record<"Holds" | "ListStart" | "Knows" | "ListEnd" | "Leaving", OpKind>;

export enum HoldingKind {
  /** A group with members, or a pattern of groups with subscribers. */
  Group,
  /** A name with a responder. */
  Service,
  Client,
  /** A client whose link to it has lately ended. */
  DepartedClient,
}

export interface Holding {
  kind: HoldingKind;
  name: string;
}

export function holds({ kind, name }: Holding, present: boolean): Parcel {
  return parcel(PeerOp.Holds, { mode: kind, name, amount: present ? 1 : 0 });
}

export function readHolds({ mode, name, amount }: Parcel): { holding: Holding; present: boolean } {
  return { holding: { kind: mode, name }, present: amount === 1 };
}

export const knows = (id: string): Parcel => parcel(PeerOp.Knows, { name: id });
