/** JetStream's own error codes. */
export const ApiCode = {
  AccountFull: 10002,
  NoPeers: 10005,
  ServerFull: 10023,
  TooManyConsumers: 10026,
  TooManyStreams: 10027,
  NoStorage: 10047,
  InvalidConfig: 10052,
  MessageOverLimit: 10054,
  StreamNotFound: 10059,
  NotClustered: 10074,
  StoreFailed: 10077,
  MaxBytesRequired: 10113,
  MaxBytesOverLimit: 10122,
} as const;

const LIMITS: ReadonlySet<unknown> = new Set([
  ApiCode.AccountFull,
  ApiCode.ServerFull,
  ApiCode.TooManyConsumers,
  ApiCode.TooManyStreams,
  ApiCode.NoStorage,
  ApiCode.InvalidConfig,
  ApiCode.MessageOverLimit,
  ApiCode.MaxBytesOverLimit,
]);

export const codeOf = (error: unknown): unknown => (error as { code?: unknown }).code;

/** The stream holds as much as it may. */
export function isFull(error: Error): boolean {
  return codeOf(error) === ApiCode.StoreFailed && /maximum (messages|bytes)/.test(error.message);
}

/** A limit of the NATS server or account is in the way, so trying again soon would not help. */
export function isOverLimit(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  if (codeOf(error) === ApiCode.NoPeers) return error.message.includes("insufficient storage");
  return LIMITS.has(codeOf(error)) || isOverLimit(error.cause);
}
