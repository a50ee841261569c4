import { HeadraceError } from "../api/errors";
import { clockMs } from "../util/clock";
import { clearInterval, setInterval } from "../util/timers";

const CHECK_MS = 50;
/** However little time `close` was given, one piece of work may take a healthy disk this long. */
const MIN_STUCK_MS = 2000;

/** Waits for a stopping broker's end. Past the deadline, it rejects if the disk is stuck. */
export function unlessDiskIsStuck<Outcome>(
  ended: Promise<Outcome>,
  deadline: number,
  busyMs: () => number,
): Promise<Outcome> {
  let timer: NodeJS.Timeout;
  const stuck = new Promise<never>((_, reject) => {
    timer = setInterval(() => {
      const waitedMs = busyMs();
      if (clockMs() < deadline || waitedMs < MIN_STUCK_MS) return;
      const message =
        `The disk of the data directory has not answered for ${Math.floor(waitedMs / 1000)} s. ` +
        "The last changes may or may not be stored. The broker keeps its folder and its addresses until the disk answers.";
      reject(new HeadraceError("OUTCOME_UNKNOWN", message));
    }, CHECK_MS);
  });
  return Promise.race([ended, stuck]).finally(() => clearInterval(timer));
}
