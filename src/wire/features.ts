/** The revision of the protocol that added each feature. */
export const FIRST_REVISION = {
  /** Delays, keys, failures, `peek` and `redrive`. */
  jobs: 1,
  /** Reclaiming, a message's key and time, `defer`, `remove`, and every option in an op's table. */
  jobControl: 3,
  /** Several messages with keys in one op. */
  keyedRuns: 4,
  /** Lanes, priorities and `pause`. */
  lanes: 5,
} as const;

export type Feature = keyof typeof FIRST_REVISION;
