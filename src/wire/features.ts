/** The revision of the protocol that added each feature. */
export const FIRST_REVISION = {
  /** Delays, keys, failures, `peek` and `redrive`. */
  jobs: 1,
  /** A batch's column of options, which an older broker would ignore. */
  optionTables: 2,
} as const;

export type Feature = keyof typeof FIRST_REVISION;
