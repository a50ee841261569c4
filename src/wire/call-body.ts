import { isRaw, pack } from "./body";
import { Encoded } from "./encoded-body";
import { NO_BYTES, PACKED } from "./schema";

/** Unlike a message, a request or a reply may be `undefined`. */
export function encodeCallBody(body: unknown): Encoded {
  if (isRaw(body)) return new Encoded(body, 0);
  if (body instanceof Encoded) return body;
  return new Encoded(body === undefined ? NO_BYTES : pack(body), PACKED);
}
