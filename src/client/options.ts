import { z } from "zod";
import {
  abortSignal,
  curveKey,
  milliseconds,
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

export const ttlOptions = optionsObject({ ttlMs });
export const groupSendOptions = optionsObject({ ttlMs, signal });
export const sendOptions = optionsObject({ ttlMs, signal, wait: z.boolean().optional() });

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
export const pageOptions = optionsObject({
  match: pattern.default("*"),
  limit: wholeNumber(1, 100_000).default(1000),
  cursor: wholeNumber(0, 2 ** 32).default(0),
});
