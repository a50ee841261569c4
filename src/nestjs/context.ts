import { BaseRpcContext } from "@nestjs/microservices";

/** The headers of a `NatsRecord`, read as NATS's are. */
export interface HeadraceHeaders extends Iterable<[string, string[]]> {
  /** The first value, or an empty string. */
  get(key: string): string;
  /** Whether the header was sent. */
  has(key: string): boolean;
  /** The headers' names. */
  keys(): string[];
  /** Every value of one header. */
  values(key: string): string[];
}

/** What `@Ctx()` gives. It has the methods of `RedisContext` and `NatsContext`. */
export class HeadraceContext extends BaseRpcContext<
  [
    pattern: string,
    headers: HeadraceHeaders | undefined,
    deliveries: number,
    metadata?: Record<string, string>,
  ]
> {
  /** The pattern that the message was sent with. An object is given as JSON. */
  getPattern(): string {
    return this.args[0];
  }

  /** The same as `getPattern`. */
  getChannel(): string {
    return this.args[0];
  }

  /** The same as `getPattern`. */
  getSubject(): string {
    return this.args[0];
  }

  /** The headers, if it was sent as a `NatsRecord` with some. */
  getHeaders(): HeadraceHeaders | undefined {
    return this.args[1];
  }

  /** 1 the first time, and one more each time that a queue's event is tried again. */
  getDeliveries(): number {
    return this.args[2];
  }

  /** What the client's dispatch hook added to the packet, from Nest 12 on. */
  getMetadata(): Record<string, string> | undefined {
    return this.args[3];
  }
}
