import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import type { Declaration, Symbol as TypeScriptSymbol } from "typescript";
import { expect, test } from "vitest";
import { completeRules } from "#internal/broker/rules";
import { brokerOptions } from "#internal/broker/options";
import * as client from "#internal/client/options";
import { generateKeyPair } from "headrace";
import { ROOT } from "../support/processes";

const ts: typeof import("typescript") = createRequire(import.meta.url)("typescript");

const entries = Object.values(JSON.parse(readFileSync(`${ROOT}package.json`, "utf8")).exports)
  .flatMap((entry) => (entry as { types?: string }).types ?? [])
  .map((types) => join(ROOT, types));
const program = ts.createProgram(entries, { module: ts.ModuleKind.NodeNext, types: [] });
const checker = program.getTypeChecker();

const exported = entries
  .map((entry) => checker.getSymbolAtLocation(program.getSourceFile(entry)!)!)
  .flatMap((entry) => checker.getExportsOfModule(entry))
  .map((name) => (name.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(name) : name));

const isOursAndPublic = (declaration: Declaration) =>
  declaration.getSourceFile().fileName.startsWith(`${ROOT}dist/`) &&
  !(ts.getCombinedModifierFlags(declaration) & ts.ModifierFlags.NonPublicAccessibilityModifier);

function membersOf(owner: TypeScriptSymbol) {
  if (!(owner.flags & (ts.SymbolFlags.Class | ts.SymbolFlags.Interface))) return [];
  const own = checker.getPropertiesOfType(checker.getDeclaredTypeOfSymbol(owner));
  return [...own, ...(owner.exports?.values() ?? [])].filter(
    // Symbols and `#private` have no names that a reader could look up.
    ({ name, declarations }) => !/^(__|#)/.test(name) && declarations?.some(isOursAndPublic),
  );
}

test("every exported name and each of its members has a doc comment", () => {
  const names = exported.flatMap((owner) => [
    { name: owner.name, symbol: owner },
    ...membersOf(owner).map((symbol) => ({ name: `${owner.name}.${symbol.name}`, symbol })),
  ]);
  const bare = names.filter(({ symbol }) => symbol.getDocumentationComment(checker).length === 0);
  expect(names.length).toBeGreaterThan(300);
  expect(bare.map(({ name }) => name)).toEqual([]);
});

const UNITS = { s: 1000, min: 60_000, h: 3_600_000, MiB: 2 ** 20, GiB: 2 ** 30 };

/** The value that starts a `@defaultValue`, unless it is described in words. */
function documentedDefault(member: TypeScriptSymbol) {
  const tag = member.getJsDocTags().find(({ name }) => name === "defaultValue");
  const text = ts.displayPartsToString(tag?.text).split(";")[0];
  const [, code] = /^`([^`]+)`$/.exec(text) ?? [];
  if (code) return code.startsWith("0o") ? Number(code) : JSON.parse(code);
  const [, digits, unit] = /^([\d,]+)(?: (\w+))?$/.exec(text) ?? [];
  return digits && Number(digits.replaceAll(",", "")) * (UNITS[unit] ?? 1);
}

const { publicKey, secretKey } = generateKeyPair();
const broker = brokerOptions.parse({
  insecure: true,
  dmb: {},
  metrics: {},
  dashboard: {},
  cluster: { servers: "nats://127.0.0.1" },
  security: { secretKey, clients: [publicKey] },
});
const { defaultRule } = completeRules(broker);

test.for(
  Object.entries({
    BrokerOptions: {
      ...brokerOptions.parse({}),
      ttlMs: defaultRule.ttlMs,
      capacity: defaultRule.capacity,
      maxChannelBytes: defaultRule.maxBytes,
    },
    ChannelRule: defaultRule,
    ClientKey: broker.security.clients[0],
    ClusterOptions: broker.cluster,
    DmbOptions: broker.dmb,
    MetricsOptions: broker.metrics,
    DashboardOptions: broker.dashboard,
    ConnectOptions: client.connectOptions.safeParse({}).data,
    HandlerOptions: client.handlerOptions.safeParse({}).data,
    RespondOptions: client.respondOptions.safeParse({}).data,
    PageOptions: client.pageOptions.safeParse({}).data,
    PeekOptions: client.peekOptions.safeParse({}).data,
  }),
)("the documented defaults of %s are the real ones", ([type, real]) => {
  const documented = membersOf(exported.find(({ name }) => name === type)!)
    .map((member) => [member.name, documentedDefault(member)])
    .filter(([name, value]) => value !== undefined && real[name] !== undefined);
  expect(documented).not.toEqual([]);
  expect(real).toMatchObject(Object.fromEntries(documented));
});
