// What a responder threw, as it travels to the caller.
import { HeadraceError, messageOf } from "../../api/errors";
import { quote } from "../../util/names";
import { NO_BYTES } from "../../wire/schema";

const MAX_TEXT_BYTES = 4096;
/** The name and the code travel in an op's two names. */
const MAX_FIELD_BYTES = 255;

export interface ThrownFields {
  text: Uint8Array;
  codeJson: Uint8Array;
  errorName: Uint8Array;
}

function field(read: () => string | undefined): Uint8Array {
  try {
    const bytes = Buffer.from(read() ?? "");
    return bytes.length <= MAX_FIELD_BYTES ? bytes : NO_BYTES;
  } catch {
    return NO_BYTES;
  }
}

export function describeThrown(thrown: unknown, maxMessageBytes: number): ThrownFields {
  const error = thrown as { code?: unknown; name?: unknown };
  const isCode = (code: unknown): boolean => typeof code === "string" || Number.isFinite(code);
  return {
    text: Buffer.from(messageOf(thrown)).subarray(0, Math.min(MAX_TEXT_BYTES, maxMessageBytes)),
    codeJson: field(() => (isCode(error.code) ? JSON.stringify(error.code) : undefined)),
    errorName: field(() => (typeof error.name === "string" ? error.name : undefined)),
  };
}

function parseCode(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    return json;
  }
}

/** Its `cause` has the message, name and code of what was thrown. */
export function remoteError(
  responder: string,
  text: string,
  { codeJson, errorName }: { codeJson: string; errorName: string },
): HeadraceError {
  const cause = new Error(text);
  if (errorName !== "" && errorName !== cause.name) cause.name = errorName;
  // The responder's frames are in another process, and those of this one would mislead.
  cause.stack = `${cause.name}: ${text}`;
  if (codeJson !== "") Object.assign(cause, { code: parseCode(codeJson) });
  return new HeadraceError("REMOTE_ERROR", `The responder to ${quote(responder)} threw: ${text}`, {
    cause,
  });
}
