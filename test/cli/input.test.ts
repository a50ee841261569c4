import { Readable } from "node:stream";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { bodyFromJson, bodyToJson } from "#internal/cli/body-json";
import { readConfigFile } from "#internal/cli/config-file";
import { decodeLine, readLines } from "#internal/cli/text-input";
import { duration, size } from "#internal/cli/units";
import { scratchFile } from "../support/cli";

const ENCODINGS: [string, (text: string) => Buffer][] = [
  ["UTF-8", (text) => Buffer.from(text)],
  ["UTF-8 with a mark", (text) => Buffer.from(`\ufeff${text}`)],
  ["UTF-16LE", (text) => Buffer.from(text, "utf16le")],
  ["UTF-16LE with a mark", (text) => Buffer.from(`\ufeff${text}`, "utf16le")],
  ["UTF-16BE with a mark", (text) => Buffer.from(`\ufeff${text}`, "utf16le").swap16()],
];

describe.each(ENCODINGS)("%s", (_, encode) => {
  test("a config file may have comments, CRLF and units", () => {
    const text = [
      "{ // for the workers",
      '"$schema": "config.json", "ipcMode": "660", /* shared */',
      '"channels": [{ "match": "zoë//*", "ttlMs": "30s", "maxBytes": "64MiB" },],',
      "}",
    ].join("\r\n");
    expect(readConfigFile(scratchFile("c.json", encode(text))).values).toEqual({
      ipcMode: 0o660,
      channels: [{ match: "zoë//*", ttlMs: 30_000, maxBytes: 64 * 2 ** 20 }],
    });
  });

  test("lines are the same wherever the chunks end", async () => {
    const bytes = encode("one\r\nZoë 🙂\n\rlast");
    for (let step = 1; step <= bytes.length; step++) {
      const chunks = [];
      for (let at = 0; at < bytes.length; at += step) chunks.push(bytes.subarray(at, at + step));
      const lines = [];
      for await (const batch of readLines(Readable.from(chunks), 100)) lines.push(...batch);
      expect(lines.map(decodeLine)).toEqual(["one", "Zoë 🙂", "", "last"]);
    }
  });
});

test.each([
  ['{\n"a": 1\n"b": 2}', "line 3, column 1: not valid JSON (comma expected)"],
  ['{"capacity": 1,\r\n"capacity": 2}', 'line 2: "capacity" is given twice'],
  ['{\n"ttlMs": "30 secs"}', "line 2: ttlMs: expected a duration"],
  [Buffer.from('{\n"listen": "caf\xe9"}', "latin1"), "line 2: it is not UTF-8"],
  ["[]", "expected a JSON object"],
  ["", "line 1, column 1: not valid JSON"],
])("a config file of %j is refused", (content, problem) => {
  const file = scratchFile("c.json", content);
  expect(() => readConfigFile(file)).toThrow(`${file}: ${problem}`);
});

test("durations and sizes take units, and refuse what is ambiguous", () => {
  const durations = ["250", "30s", "1.5h", "1d", "infinity"];
  expect(durations.map(duration.parse)).toEqual([250, 30_000, 5_400_000, 86_400_000, Infinity]);
  expect(["7", "64MiB", "10 MB"].map(size.parse)).toEqual([7, 67_108_864, 10_000_000]);
  for (const text of ["", "-1s", "1,5s", "1M", "1h30m"]) {
    expect(() => duration.parse(text)).toThrow("expected a duration");
  }
  for (const text of ["64M", "64mb", "1,000"]) {
    expect(() => size.parse(text)).toThrow("expected a size");
  }
});

test("any body survives being written as JSON", () => {
  const body = fc.anything({
    key: fc.constantFrom("a", "$bytes", "$$bytes", "$date", "$number"),
    values: [
      fc.constant(null),
      fc.string(),
      fc.double(),
      fc.bigInt(),
      fc.date({ noInvalidDate: true }),
      fc.uint8Array().map((bytes) => Buffer.from(bytes)),
    ],
  });
  fc.assert(
    fc.property(body, (value) => void expect(bodyFromJson(bodyToJson(value))).toEqual(value)),
    { numRuns: 1000 },
  );
});

test.each([
  ['{"id": 9007199254740993}', "would be rounded"],
  ["1e999", "too large"],
  ['{"$bytes": "not base64"}', "base64"],
  ['{"$bytes": "a"}', "base64"],
  ['{"$date": "2024-01-02T03:04:05"}', "with a zone"],
])("the body %s is refused, not changed", (json, problem) => {
  expect(() => bodyFromJson(json)).toThrow(problem);
});
