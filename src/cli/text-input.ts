import { isUtf8 } from "node:buffer";
import { readFileSync } from "node:fs";
import { messageOf } from "../api/errors";
import { InputError } from "./failure";

const LINE_END = /\r\n|\r|\n/;

/** By the byte-order mark, or by the zero byte of a first character that is ASCII. */
function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return "utf-16be";
  return "utf-8";
}

/** Gives chunks as UTF-8 with one character for each byte, so that lines can be checked singly. */
function transcoder(start: Buffer): (chunk?: Buffer) => string {
  const encoding = encodingOf(start);
  if (encoding === "utf-8") return (chunk) => chunk?.toString("latin1") ?? "";
  const decoder = new TextDecoder(encoding, { fatal: true });
  return (chunk) => {
    try {
      return Buffer.from(decoder.decode(chunk, { stream: !!chunk })).toString("latin1");
    } catch {
      throw new InputError("it starts as UTF-16, but is not valid UTF-16. Save it as UTF-8");
    }
  };
}

/** Decodes an item from `readLines`. Joined files may have a byte-order mark on any line. */
export function decodeLine(raw: string): string {
  const bytes = Buffer.from(raw, "latin1");
  if (!isUtf8(bytes) || bytes.includes(0)) {
    throw new InputError("it is not UTF-8 or UTF-16 text. Save it as UTF-8");
  }
  return bytes.toString().replace(/^\ufeff+/, "");
}

export function readTextFile(path: string): string {
  let bytes: Buffer;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    throw new InputError(`cannot read it: ${messageOf(error)}`);
  }
  const transcode = transcoder(bytes);
  const lines = (transcode(bytes) + transcode()).split(LINE_END).map((raw, at) => {
    try {
      return decodeLine(raw);
    } catch (error) {
      throw new InputError(`line ${at + 1}: ${messageOf(error)}`);
    }
  });
  return lines.join("\n");
}

/** Yields the undecoded lines that each chunk completes, and reads no further until asked. */
export async function* readLines(
  input: AsyncIterable<Buffer>,
  maxLineBytes: number,
): AsyncGenerator<string[]> {
  let start = Buffer.alloc(0);
  let transcode: ((chunk?: Buffer) => string) | undefined;
  let partial = "";
  let afterReturn = false;
  for await (let chunk of input) {
    if (!transcode) {
      chunk = start = Buffer.concat([start, chunk]);
      if (start.length < 2) continue;
      transcode = transcoder(start);
    }
    const text = transcode(chunk);
    if (text === "") continue;
    const lines = text.slice(afterReturn && text.startsWith("\n") ? 1 : 0).split(LINE_END);
    afterReturn = text.endsWith("\r");
    lines[0] = partial + lines[0];
    partial = lines.pop()!;
    if (lines.length > 0) yield lines;
    if (partial.length > maxLineBytes) {
      throw new InputError(`it has no end within ${maxLineBytes} bytes, far over maxMessageBytes`);
    }
  }
  partial += transcode ? transcode() : start.toString("latin1");
  if (partial !== "") yield partial.split(LINE_END);
}
