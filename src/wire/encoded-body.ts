import { HeadraceError } from "../api/errors";
import { dataViewOf } from "../util/bytes";
import { ANNOTATED, NO_BYTES, PACKED } from "./schema";

const SIZE_BYTES = 4;

/** A body as it travels, for extensions that pass messages on and must not change them. */
export class EncodedBody {
  constructor(
    readonly bytes: Uint8Array,
    /** The top bits of its length. */
    readonly flags: number,
  ) {}

  /** MessagePack, with a note that ordinary clients pass over. */
  static annotated(packed: Uint8Array, annotation: Uint8Array): EncodedBody {
    const bytes = Buffer.concat([Buffer.alloc(SIZE_BYTES), annotation, packed]);
    bytes.writeUInt32LE(annotation.length);
    return new EncodedBody(bytes, PACKED | ANNOTATED);
  }

  get isPacked(): boolean {
    return (this.flags & PACKED) !== 0;
  }

  /** Throws INVALID_BODY if the annotation runs past the end. */
  parts(): { annotation: Uint8Array; payload: Uint8Array } {
    const { bytes } = this;
    if (!(this.flags & ANNOTATED)) return { annotation: NO_BYTES, payload: bytes };
    const view = dataViewOf(bytes);
    const end = SIZE_BYTES + (bytes.length < SIZE_BYTES ? 0 : view.getUint32(0, true));
    if (end > bytes.length) {
      throw new HeadraceError("INVALID_BODY", "A body's annotation runs past its end.");
    }
    return { annotation: bytes.subarray(SIZE_BYTES, end), payload: bytes.subarray(end) };
  }
}
