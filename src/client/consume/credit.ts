import type { SubscribeOptions } from "../../api/client";
import type { Prefetch } from "./prefetch";
import type { Registration } from "./registration";

/** Works out the delivery number up to which the broker may send to a subscription. */
export class Credit {
  /** It has given back a buffer that it was not getting through, and fetches on demand until it takes more. */
  isStalled = false;
  private readonly maxUnsettled: number;

  constructor(
    options: SubscribeOptions,
    private readonly prefetch: Prefetch,
    private readonly batchSize: number,
  ) {
    this.maxUnsettled = options.ack && options.prefetch ? options.prefetch : Infinity;
  }

  /** `demand` is how many messages the application could take now. */
  target(registration: Registration, demand: number, retired: Registration[]): number {
    const taken = registration.delivered - registration.buffered;
    const wanted = taken + Math.max(this.aheadOf(registration), demand);
    if (this.maxUnsettled === Infinity) return wanted;
    const room = retired.reduce((left, old) => left - old.unsettled, this.maxUnsettled);
    return Math.min(wanted, registration.settled + this.inWholeBatches(Math.max(0, room)));
  }

  /** A small rise is not worth an op, unless the application may be waiting for it. */
  isWorthSending(registration: Registration, demand: number, target: number): boolean {
    const { granted, delivered, buffered } = registration;
    const maySkip = this.prefetch.adapts && granted >= delivered - buffered + demand;
    const step = maySkip ? this.inWholeBatches(this.aheadOf(registration) / 8) : 0;
    return target < granted || target > granted + step;
  }

  private aheadOf({ isOnDemand }: Registration): number {
    return this.isStalled || isOnDemand ? 0 : this.inWholeBatches(this.prefetch.window);
  }

  /** Part of a batch would be handed over as it is, although the channel has more. */
  private inWholeBatches(count: number): number {
    return count - (count % this.batchSize);
  }
}
