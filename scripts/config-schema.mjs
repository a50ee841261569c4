// Writes schema/config.json from the built package, or prints it with --stdout.
import { writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { fileURLToPath } from "node:url";
import { format, resolveConfig } from "prettier";

const require = createRequire(import.meta.url);
const { z } = require("zod");
const { brokerOptions } = require("#internal/broker/options");
const { BROKER_SETTINGS } = require("#internal/cli/settings-table");
const { unitOf } = require("#internal/cli/units");

const settingAt = (path) => BROKER_SETTINGS.find(({ key }) => key === path.join("."));

/** Adds what the config file allows beyond the API, and the descriptions of the flags. */
function forFile({ takesString, default: fallback, ...node }, path) {
  if (node.items) node.items = forFile(node.items, [...path, "[]"]);
  if (node.anyOf) node.anyOf = node.anyOf.map((choice) => forFile(choice, [...path, "|"]));
  if (node.properties) {
    node.properties = Object.fromEntries(
      Object.entries(node.properties).map(([key, child]) => [key, forFile(child, [...path, key])]),
    );
  }
  // A flag or a variable may supply these.
  node.required &&= node.required.filter((key) => !settingAt([...path, key]));
  if (node.required?.length === 0) delete node.required;

  const unit = unitOf(path.at(-1) ?? "");
  if (unit) {
    // A TTL is a custom type, which zod cannot describe.
    const number = node.type ? node : { type: "number", exclusiveMinimum: 0 };
    node = { anyOf: [number, { type: "string", pattern: unit.pattern.source }] };
  } else if (takesString) {
    node = { anyOf: [{ type: "string" }, node] };
  }
  return { description: settingAt(path)?.help, default: fallback, ...node };
}

const schema = forFile(
  z.toJSONSchema(brokerOptions, {
    target: "draft-7",
    io: "input",
    unrepresentable: "any",
    // Every `preprocess` in the options expands a lone string.
    override({ zodSchema, jsonSchema }) {
      if (zodSchema._zod.def.in?._zod.def.type === "transform") jsonSchema.takesString = true;
    },
  }),
  [],
);
schema.title = "Options for headrace serve";
schema.properties.$schema = { type: "string" };

const filepath = fileURLToPath(new URL("../schema/config.json", import.meta.url));
const text = await format(JSON.stringify(schema), { ...(await resolveConfig(filepath)), filepath });
if (process.argv.includes("--stdout")) process.stdout.write(text);
else writeFileSync(filepath, text);
