import type { KeyOrMessage } from "../api/jobs";
import {
  abortSignal,
  boolean,
  oneOf,
  satisfying,
  curveKey,
  delay,
  milliseconds,
  name,
  object,
  pattern,
  timeout,
  ttl,
  wholeNumber,
} from "../util/checks";
import { MESSAGE_STATES } from "../wire/job-options";
import { isMessageId } from "../wire/message-id";

const ttlMs = ttl.optional();
const signal = abortSignal.optional();
const concurrency = wholeNumber(1, 1_000_000);
export const DEFAULT_TIMEOUT_MS = 5000;
const timeoutMs = milliseconds(1).default(DEFAULT_TIMEOUT_MS);

export const int64 = oneOf("bigint", "number").default("bigint");

export const clientOptions = object({ timeoutMs, int64 });
export const connectOptions = object({
  timeoutMs,
  int64,
  security: object({
    serverKey: curveKey,
    publicKey: curveKey,
    secretKey: curveKey,
  }).optional(),
});

const MAX_KEY_BYTES = 255;
const keyError = `expected text of 1 to ${MAX_KEY_BYTES} bytes, without half of a surrogate pair`;
const isKey = (given: unknown): boolean =>
  typeof given === "string" &&
  given !== "" &&
  given.isWellFormed() &&
  // No character takes over three bytes for each of its units, and counting is slow.
  (3 * given.length <= MAX_KEY_BYTES || Buffer.byteLength(given) <= MAX_KEY_BYTES);
const key = satisfying<string>(isKey, keyError);
const keyOrMessage = satisfying<KeyOrMessage>(
  (given) => isKey(given) || isMessageId((given as { id?: unknown } | null | undefined)?.id),
  `expected a key of 1 to ${MAX_KEY_BYTES} bytes, or a message with an \`id\` from peek or get`,
);
const job = {
  delayMs: delay.optional(),
  key: key.optional(),
  replace: boolean.optional(),
  lane: key.optional(),
  priority: wholeNumber(-10, 10).optional(),
};
const REPLACE_NEEDS_KEY = "`replace` needs a `key`";
const hasKeyToReplace = (options: { key?: string; replace?: boolean }): boolean =>
  !options.replace || options.key !== undefined;

export const postOptions = object({ ttlMs, ...job }).refine(hasKeyToReplace, REPLACE_NEEDS_KEY);
export const ttlOptions = object({ ttlMs });
export const groupSendOptions = object({ ttlMs, signal });
export const sendOptions = object({ ttlMs, signal, wait: boolean.optional(), ...job }).refine(
  hasKeyToReplace,
  REPLACE_NEEDS_KEY,
);

const subscribing = {
  prefetch: wholeNumber(0, 1_000_000).optional(),
  ack: boolean.optional(),
  ackTimeoutMs: milliseconds(1).optional(),
  ttlMs,
  signal,
};
const TIMEOUT_NEEDS_ACK = "ackTimeoutMs needs `ack: true`";
const hasAckForTimeout = ({
  ack,
  ackTimeoutMs,
}: {
  ack?: boolean;
  ackTimeoutMs?: number;
}): boolean => ack === true || ackTimeoutMs === undefined;
export const subscribeOptions = object(subscribing).refine(hasAckForTimeout, TIMEOUT_NEEDS_ACK);
const handling = { ...subscribing, concurrency: concurrency.default(1) };
export const handlerOptions = object(handling).refine(hasAckForTimeout, TIMEOUT_NEEDS_ACK);
export const batchOptions = object({
  ...handling,
  max: wholeNumber(1, 1_000_000).default(1000),
  waitMs: milliseconds(0).default(0),
})
  .refine(hasAckForTimeout, TIMEOUT_NEEDS_ACK)
  .refine(
    ({ prefetch, max }) => !prefetch || prefetch >= max,
    "expected 0, or at least `max` (1,000 unless you set it), since whole batches are fetched",
    "prefetch",
  );
export const respondOptions = object({ concurrency: concurrency.default(64), signal });

export const waitOptions = object({ timeoutMs: timeout.optional(), signal });
export const closeOptions = object({ timeoutMs: milliseconds(0).optional() });
export const matchOptions = object({ match: pattern.default("*") });
export const peekOptions = object({
  limit: wholeNumber(1, 100_000).default(100),
  cursor: wholeNumber(0, Number.MAX_SAFE_INTEGER).default(0),
  state: oneOf(...MESSAGE_STATES).optional(),
});
export const redriveOptions = object({
  to: name.optional(),
  limit: wholeNumber(1, Number.MAX_SAFE_INTEGER).optional(),
  only: keyOrMessage.optional(),
  from: pattern.optional(),
});
export const getArguments = object({ key });
export const removeArguments = object({ job: keyOrMessage });
export const pageOptions = object({
  match: pattern.default("*"),
  limit: wholeNumber(1, 100_000).default(1000),
  cursor: wholeNumber(0, 2 ** 32).default(0),
});
