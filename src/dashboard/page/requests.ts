import type { Problem } from "../answers.js";

const TIMEOUT_MS = 60_000;

type Parameters = Record<string, string | number | undefined>;

/** A request that the dashboard or the broker refused. */
export class RequestError extends Error {
  constructor(
    message: string,
    /** 0 if no answer came. */
    readonly status: number,
    readonly code?: string,
  ) {
    super(message);
  }
}

export function encode(parameters: Parameters): string {
  const given = Object.entries(parameters).filter(([, value]) => value !== undefined);
  return String(new URLSearchParams(given.map(([name, value]) => [name, String(value)])));
}

async function request<Answer>(
  path: string,
  given: Parameters,
  init: RequestInit,
): Promise<Answer> {
  let response: Response;
  let answer: unknown;
  try {
    response = await fetch(`api/${path}?${encode(given)}`, init);
    answer = await response.json();
  } catch {
    throw new RequestError("The dashboard's process does not answer.", 0);
  }
  if (response.ok) return answer as Answer;
  const { error, code } = answer as Problem;
  throw new RequestError(error, response.status, code);
}

export function get<Answer>(
  path: string,
  parameters: Parameters,
  signal: AbortSignal,
  timeoutMs = TIMEOUT_MS,
): Promise<Answer> {
  return request(path, parameters, {
    signal: AbortSignal.any([signal, AbortSignal.timeout(timeoutMs)]),
  });
}

export function post<Answer>(path: string, parameters: Parameters): Promise<Answer> {
  // Under `no-referrer`, some browsers would give the origin as "null".
  const referrerPolicy = "strict-origin";
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  return request(path, parameters, { method: "POST", referrerPolicy, signal });
}
