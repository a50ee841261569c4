import { cpSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "../support/processes";

/** What install.test.ts makes once for all of its parts. It is filled in before the first test. */
export interface Installed {
  scratch: string;
  tarball: string;
  /** The tarball is installed here, without the optional peers. */
  project: string;
}

/** What round-trip.mjs prints when all is well. */
export const ROUND_TRIP = "1000 true true\n";

export function copyPrograms(project: string) {
  cpSync(join(ROOT, "test/fixtures/installed"), project, { recursive: true });
}
