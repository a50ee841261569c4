import { pack } from "./body";
import { EncodedBody } from "./encoded-body";
import { NO_BYTES, PACKED } from "./schema";
import { isRaw } from "./sendable";

/** Unlike a message, a request or a reply may be `undefined`. */
export function encodeCallBody(body: unknown): EncodedBody {
  if (isRaw(body)) return new EncodedBody(body, 0);
  if (body instanceof EncodedBody) return body;
  return new EncodedBody(body === undefined ? NO_BYTES : pack(body), PACKED);
}
