import { dirname, resolve } from "node:path";
import {
  findNodeAtLocation,
  type Node,
  type ParseError,
  parseTree,
  printParseErrorCode,
} from "jsonc-parser";
import { quote } from "../util/names";
import { from, InputError } from "./failure";
import { readTextFile } from "./text-input";
import { unitOf } from "./units";

export type Values = Record<string, unknown>;
export type Path = readonly (string | number)[];

export interface ConfigFile {
  values: Values;
  /** The file and line of a key, or of the nearest enclosing one that is there. */
  locate(path: Path): string | undefined;
}

function lineAt(text: string, offset: number): string {
  return `line ${text.slice(0, offset).split("\n").length}`;
}

/** An error never shows the text, which may hold a secret. */
function parse(text: string): Node {
  const errors: ParseError[] = [];
  const root = parseTree(text, errors, { allowTrailingComma: true });
  const [first] = errors;
  if (!first) return root!;
  const problem = printParseErrorCode(first.error).replace(/\B[A-Z]/g, " $&");
  const column = text.slice(0, first.offset).split("\n").at(-1)!.length + 1;
  throw new InputError(
    `${lineAt(text, first.offset)}, column ${column}: not valid JSON (${problem.toLowerCase()})`,
  );
}

function valueOf(text: string, node: Node, key = ""): unknown {
  const { type, children = [] } = node;
  if (type === "array") return children.map((child) => valueOf(text, child));
  if (type === "object") {
    const entries = new Map<string, unknown>();
    for (const property of children) {
      const [keyNode, value] = property.children as [Node, Node];
      const name = keyNode.value as string;
      if (entries.has(name)) {
        throw new InputError(`${lineAt(text, keyNode.offset)}: ${quote(name)} is given twice`);
      }
      entries.set(name, valueOf(text, value, name));
    }
    return Object.fromEntries(entries);
  }
  const unit = unitOf(key);
  if (type !== "string" || !unit) return node.value;
  return from(`${lineAt(text, node.offset)}: ${key}`, () => unit.parse(node.value as string));
}

/** JSON with comments, in which durations and sizes may be text. */
export function parseSettings(text: string): unknown {
  return valueOf(text, parse(text));
}

/** Makes a path absolute. An empty one is left for the schema to refuse. */
export function folderPath(path: string, base: string): string {
  if (/^~(\/|$)/.test(path)) {
    throw new InputError("only a shell expands `~`. Write the whole path");
  }
  return path && resolve(base, path);
}

/** Options that come through a descriptor, as with `<(…)`, have no folder of their own. */
function folderOf(file: string): string {
  return /^\/(dev\/(stdin$|fd\/)|proc\/)/.test(file) ? "." : dirname(file);
}

export function readConfigFile(file: string): ConfigFile {
  return from(file, () => {
    const text = readTextFile(file);
    const root = parse(text);
    if (root.type !== "object") throw new InputError("expected a JSON object of options");
    const values = valueOf(text, root) as Values;
    delete values.$schema;
    const { dataDir } = values;
    if (typeof dataDir === "string") {
      values.dataDir = from("dataDir", () => folderPath(dataDir, folderOf(file)));
    }
    const locate = (path: Path): string | undefined => {
      if (path.length === 0) return undefined;
      const node = findNodeAtLocation(root, [...path]);
      if (!node) return locate(path.slice(0, -1));
      const { offset } = node.parent?.type === "property" ? node.parent : node;
      return `${file}: ${lineAt(text, offset)}`;
    };
    return { values, locate };
  });
}
