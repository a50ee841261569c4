// MessagePack maps, handled without decoding them: Python's values do not all survive JavaScript.

/** From 0xc0 on: the bytes of the length field, and the bytes that follow it whatever it says. */
// prettier-ignore
const LAYOUTS: readonly ([lengthBytes: number, fixedBytes: number] | undefined)[] = [
  [0, 0], undefined, [0, 0], [0, 0],                // nil, unused, false, true
  [1, 0], [2, 0], [4, 0], [1, 1], [2, 1], [4, 1],   // bin, ext
  [0, 4], [0, 8],                                   // float
  [0, 1], [0, 2], [0, 4], [0, 8],                   // uint
  [0, 1], [0, 2], [0, 4], [0, 8],                   // int
  [0, 2], [0, 3], [0, 5], [0, 9], [0, 17],          // fixext
  [1, 0], [2, 0], [4, 0],                           // str
  [2, 0], [4, 0], [2, 0], [4, 0],                   // array, map
];
const ARRAY_16 = 0xdc;
const MAP_16 = 0xde;
const MAP_32 = 0xdf;

/** Whether the bytes are one whole map, and nothing more. */
export function isPackedMap(bytes: Buffer): boolean {
  const first = bytes[0] ?? 0;
  if (first >> 4 !== 8 && first !== MAP_16 && first !== MAP_32) return false;
  let at = 0;
  for (let remaining = 1; remaining > 0; remaining--) {
    if (at >= bytes.length) return false;
    const type = bytes[at++]!;
    if (type < 0x80 || type >= 0xe0) continue;
    if (type < 0x90) remaining += 2 * (type & 0x0f);
    else if (type < 0xa0) remaining += type & 0x0f;
    else if (type < 0xc0) at += type & 0x1f;
    else {
      const layout = LAYOUTS[type - 0xc0];
      if (!layout || at + layout[0] > bytes.length) return false;
      const length = layout[0] && bytes.readUIntBE(at, layout[0]);
      at += layout[0] + layout[1];
      if (type >= MAP_16) remaining += 2 * length;
      else if (type >= ARRAY_16) remaining += length;
      else at += length;
    }
  }
  return at === bytes.length;
}

function headerOf(map: Buffer): { size: number; entriesAt: number } {
  if (map[0] === MAP_16) return { size: map.readUInt16BE(1), entriesAt: 3 };
  if (map[0] === MAP_32) return { size: map.readUInt32BE(1), entriesAt: 5 };
  return { size: map[0]! & 0x0f, entriesAt: 1 };
}

export function isEmptyMap(map: Buffer): boolean {
  return headerOf(map).size === 0;
}

export function joinMaps(...maps: Buffer[]): Buffer {
  const header = Buffer.alloc(5, MAP_32);
  header.writeUInt32BE(
    maps.reduce((sum, map) => sum + headerOf(map).size, 0),
    1,
  );
  return Buffer.concat([header, ...maps.map((map) => map.subarray(headerOf(map).entriesAt))]);
}
