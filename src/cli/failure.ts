import { type ErrorCode, HeadraceError } from "../api/errors";

export const EXIT = { failed: 1, badInput: 2, unreachable: 3, noAnswer: 4 } as const;

/** A mistake in what the user wrote: a flag, a variable, a file or standard input. */
export class InputError extends Error {}

const EXIT_BY_CODE: Partial<Record<ErrorCode, number>> = {
  INVALID_NAME: EXIT.badInput,
  INVALID_BODY: EXIT.badInput,
  INVALID_OPTION: EXIT.badInput,
  MESSAGE_TOO_LARGE: EXIT.badInput,
  UNREACHABLE: EXIT.unreachable,
  TIMEOUT: EXIT.noAnswer,
  NO_RESPONDER: EXIT.noAnswer,
};

export function exitCodeOf(error: unknown): number {
  if (error instanceof InputError) return EXIT.badInput;
  return (error instanceof HeadraceError && EXIT_BY_CODE[error.code]) || EXIT.failed;
}

/** The same kind of failure, with other words. */
export function reworded(error: unknown, reword: (message: string) => string): unknown {
  if (error instanceof HeadraceError) return new HeadraceError(error.code, reword(error.message));
  return error instanceof InputError ? new InputError(reword(error.message)) : error;
}

/** Runs `read`, and says in any failure where its input came from. */
export function from<Result>(origin: string, read: () => Result): Result {
  try {
    return read();
  } catch (error) {
    throw reworded(error, (message) => `${origin}: ${message}`);
  }
}
