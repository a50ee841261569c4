// Fills the manual's tables of options, fields and counters from the doc comments in src, so that each
// meaning and default is written once. A table stands between `<!-- table: TypeName -->` and `<!-- end -->`.
// Usage: node scripts/doc-tables.mjs [--check]
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { format, resolveConfig } from "prettier";

const ts = createRequire(import.meta.url)("typescript");
const ROOT = fileURLToPath(new URL("..", import.meta.url));
const TABLE = /(<!-- table: (\w+) -->)[^]*?(<!-- end -->)/g;

const read = (...path) => readFileSync(join(ROOT, ...path), "utf8");
const filesIn = (folder, ending) =>
  readdirSync(join(ROOT, folder), { recursive: true }).filter((file) => file.endsWith(ending));

const declarations = filesIn("src", ".ts")
  .flatMap((file) => ts.createSourceFile(file, read("src", file), "Latest", true).statements)
  .filter((node) => ts.isInterfaceDeclaration(node) || ts.isTypeAliasDeclaration(node));

function declarationOf(name) {
  const found = declarations.filter((node) => node.name.text === name);
  if (found.length !== 1) throw new Error(`src has ${found.length} types named ${name}, not one.`);
  return found[0];
}

/** `before` is the source text that leads up to a member, which ends with its doc comment. */
function row(name, before) {
  const comment = /\/\*\*([^]*?)\*\//.exec(before)?.[1];
  if (!comment) throw new Error(`${name} has no doc comment.`);
  const [meaning, fallback] = comment.replace(/\s*\n\s*\*?\s*/g, " ").split("@defaultValue");
  return { name, meaning: meaning.trim(), fallback: fallback?.trim() };
}

function rowsOf(name) {
  const node = declarationOf(name);
  const source = node.getSourceFile().text;
  if (ts.isTypeAliasDeclaration(node)) {
    return node.type.types.map((choice, at, all) =>
      row(choice.literal.text, source.slice(all[at - 1]?.end ?? node.name.end, choice.end)),
    );
  }
  const inherited = (node.heritageClauses?.[0].types ?? [])
    .map((type) => type.expression.text)
    .filter((parent) => parent.endsWith("Options"));
  const own = node.members.map((member) =>
    row(
      member.name.getText() + (ts.isMethodSignature(member) ? "()" : ""),
      source.slice(member.pos, member.getStart()),
    ),
  );
  return [...inherited.flatMap(rowsOf), ...own];
}

/** A comment names a page as `docs/jobs.md#keys`, which becomes a link with that heading's words. */
function withLinks(text, page) {
  return text.replace(/docs\/([\w-]+\.md)(#[\w-]+)?/g, (path, target, anchor = "") => {
    const headings = [...read("docs", target).matchAll(/^#+ (.+)$/gm)].map(([, words]) => words);
    const anchorOf = (words) => `#${words.toLowerCase().replaceAll(" ", "-")}`;
    const heading = anchor ? headings.find((words) => anchorOf(words) === anchor) : headings[0];
    if (!heading) throw new Error(`A doc comment names ${path}, which has no such heading.`);
    return `[${heading}](${target === page && anchor ? "" : target}${anchor})`;
  });
}

function table(name, page) {
  const rows = rowsOf(name);
  const hasDefaults = rows.some(({ fallback }) => fallback);
  const line = (first, fallback, meaning) =>
    `| ${[first, ...(hasDefaults ? [fallback] : []), meaning].join(" | ")} |`;
  return [
    line("Name", "Default", "Meaning"),
    line("---", "---", "---"),
    ...rows.map((row) => line(`\`${row.name}\``, row.fallback, withLinks(row.meaning, page))),
  ].join("\n");
}

for (const page of filesIn("docs", ".md")) {
  const filepath = join(ROOT, "docs", page);
  const old = read("docs", page);
  const filled = old.replace(
    TABLE,
    (_, start, name, end) => `${start}\n\n${table(name, page)}\n\n${end}`,
  );
  if (filled === old) continue;
  const text = await format(filled, { ...(await resolveConfig(filepath)), filepath });
  if (!process.argv.includes("--check")) writeFileSync(filepath, text);
  else if (text !== old) {
    console.error(`A table in docs/${page} differs from the doc comments. Run: npm run format`);
    process.exitCode = 1;
  }
}
