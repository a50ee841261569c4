import { fail } from "../harness/child";

/** Every body carries its number, so that the consumer can check count and order. */
export type BodyShape = number | "object";

interface Job {
  id: number;
  type: string;
  user: string;
  price: number;
  urgent: boolean;
}

/** Makes the numbered bodies. They take turns in this many buffers, or each has its own. */
export function bodyMaker(shape: BodyShape, buffers = 0): (number: number) => unknown {
  if (shape === "object") {
    return (id): Job => ({
      id,
      type: "order.created",
      user: "u-20931",
      price: 19.95,
      urgent: false,
    });
  }
  const template = Buffer.alloc(shape, "x");
  const ring = Array.from({ length: buffers }, () => Buffer.from(template));
  return (number) => {
    const body = buffers > 0 ? ring[number % buffers]! : Buffer.from(template);
    body[0] = number;
    body[1] = number >>> 8;
    body[2] = number >>> 16;
    body[3] = number >>> 24;
    return body;
  };
}

export function numberReader(shape: BodyShape): (body: unknown) => number {
  if (shape === "object") return (body) => (body as Job).id;
  return (body) => {
    const bytes = body as Uint8Array;
    if (bytes.length !== shape) fail(`A body has ${bytes.length} bytes, not ${shape}`);
    return bytes[0]! | (bytes[1]! << 8) | (bytes[2]! << 16) | (bytes[3]! << 24);
  };
}
