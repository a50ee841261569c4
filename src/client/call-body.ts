import { isRaw, pack } from "../wire/body";
import { NO_BYTES } from "../wire/schema";

export interface CallBody {
  bytes: Uint8Array;
  packed: boolean;
}

/** Unlike a message, a request or a reply may be `undefined`. */
export function encodeCallBody(body: unknown): CallBody {
  if (isRaw(body)) return { bytes: body, packed: false };
  return { bytes: body === undefined ? NO_BYTES : pack(body), packed: true };
}
