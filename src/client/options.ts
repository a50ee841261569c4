import { z } from "zod";
import {
  abortSignal,
  curveKey,
  milliseconds,
  name,
  optionsObject,
  pattern,
  timeout,
  ttl,
  wholeNumber,
} from "../util/validation";

const ttlMs = ttl.optional();
const signal = abortSignal.optional();
const concurrency = wholeNumber(1, 1_000_000);
const timeoutMs = milliseconds(1).default(5000);

export const int64 = z.enum(["bigint", "number"]).default("bigint");

export const clientOptions = optionsObject({ timeoutMs, int64 });
export const connectOptions = optionsObject({
  timeoutMs,
  int64,
  security: optionsObject({
    serverKey: curveKey,
    publicKey: curveKey,
    secretKey: curveKey,
  }).optional(),
});

const MAX_KEY_BYTES = 255;
/** Over a century. */
const MAX_DELAY_MS = 2 ** 42;
const keyError = `expected text of 1 to ${MAX_KEY_BYTES} bytes, without half of a surrogate pair`;
const job = {
  delayMs: milliseconds(0, MAX_DELAY_MS).optional(),
  key: z
    .string({ error: keyError })
    .refine(
      (key) => key !== "" && key.isWellFormed() && Buffer.byteLength(key) <= MAX_KEY_BYTES,
      keyError,
    )
    .optional(),
};

export const postOptions = optionsObject({ ttlMs, ...job });
export const ttlOptions = optionsObject({ ttlMs });
export const groupSendOptions = optionsObject({ ttlMs, signal });
export const sendOptions = optionsObject({ ttlMs, signal, wait: z.boolean().optional(), ...job });

const subscribing = {
  prefetch: wholeNumber(0, 1_000_000).optional(),
  ack: z.boolean().optional(),
  ackTimeoutMs: milliseconds(1).optional(),
  ttlMs,
  signal,
};
const timeoutNeedsAck = z.refine<{ ack?: boolean; ackTimeoutMs?: number }>(
  ({ ack, ackTimeoutMs }) => ack === true || ackTimeoutMs === undefined,
  "ackTimeoutMs needs `ack: true`",
);
export const subscribeOptions = optionsObject(subscribing).check(timeoutNeedsAck);
export const handlerOptions = optionsObject({
  ...subscribing,
  concurrency: concurrency.default(1),
}).check(timeoutNeedsAck);
export const respondOptions = optionsObject({ concurrency: concurrency.default(64), signal });

export const waitOptions = optionsObject({ timeoutMs: timeout.optional(), signal });
export const closeOptions = optionsObject({ timeoutMs: milliseconds(0).optional() });
export const matchOptions = optionsObject({ match: pattern.default("*") });
export const peekOptions = optionsObject({
  limit: wholeNumber(1, 100_000).default(100),
  cursor: wholeNumber(0, Number.MAX_SAFE_INTEGER).default(0),
});
export const redriveOptions = optionsObject({
  to: name.optional(),
  limit: wholeNumber(1, Number.MAX_SAFE_INTEGER).optional(),
});
export const pageOptions = optionsObject({
  match: pattern.default("*"),
  limit: wholeNumber(1, 100_000).default(1000),
  cursor: wholeNumber(0, 2 ** 32).default(0),
});
