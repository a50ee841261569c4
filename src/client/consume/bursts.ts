import type { Arrival } from "../link/broker-clock";

/** Half of what a broker sends to a subscriber in one frame, when it has more. */
const LARGE_BYTES = 32 * 1024;
const LARGE_RUNS = 128;
const FRAME_GAP_MS = 2;

/** A backlog comes in several frames. This tells when the next is probably on its way. */
export class Bursts {
  /** Until this time, more is expected. */
  endsAt = -Infinity;
  private arrival: Arrival | undefined;
  private bytes = 0;
  private runs = 0;

  /** Notes one Deliver op. */
  add(arrival: Arrival, bytes: number): void {
    if (arrival !== this.arrival) this.bytes = this.runs = 0;
    this.arrival = arrival;
    this.bytes += bytes;
    if (++this.runs >= LARGE_RUNS || this.bytes >= LARGE_BYTES)
      this.endsAt = arrival.at + FRAME_GAP_MS;
  }
}
