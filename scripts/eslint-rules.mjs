// The project's own ESLint rules. Both need type information.
import { createRequire } from "node:module";
import { dirname, relative } from "node:path";

const ts = createRequire(import.meta.url)("typescript");

/** For each of the project's files, the files that it imports in any way, and where it does so. */
function readImports(program) {
  const imports = new Map();
  const files = new Set(program.getRootFileNames());
  for (const file of files) {
    const { importedFiles } = ts.preProcessFile(program.getSourceFile(file).text, true, true);
    const resolved = importedFiles.map(({ fileName, pos }) => {
      const found = ts.resolveModuleName(fileName, file, program.getCompilerOptions(), ts.sys);
      return { target: found.resolvedModule?.resolvedFileName, pos };
    });
    imports.set(
      file,
      resolved.filter(({ target }) => files.has(target)),
    );
  }
  return imports;
}

/** What each unit imports. `unitOf` gives a file's unit: the file itself, or its folder. */
function graphOf(imports, unitOf) {
  const graph = new Map([...imports.keys()].map((file) => [unitOf(file), new Set()]));
  for (const [file, list] of imports) {
    for (const { target } of list) graph.get(unitOf(file)).add(unitOf(target));
  }
  return graph;
}

function shortestPath(graph, from, to) {
  // A Map's iterator also visits what is added on the way, which makes this breadth-first.
  const paths = new Map([[from, [from]]]);
  for (const [unit, path] of paths) {
    for (const next of graph.get(unit)) if (!paths.has(next)) paths.set(next, [...path, next]);
  }
  return paths.get(to);
}

const UNITS = { files: (file) => file, folders: dirname };
const importsByProgram = new WeakMap();

/** A folder is only its own files, so a folder and its subfolder may not import each other. */
const noImportCircles = {
  meta: { messages: { circle: "These {{units}} import each other in a circle: {{path}}" } },
  create: ({ cwd, filename, report, sourceCode }) => ({
    Program() {
      const { program } = sourceCode.parserServices;
      if (!importsByProgram.has(program)) importsByProgram.set(program, readImports(program));
      const imports = importsByProgram.get(program);
      for (const [units, unitOf] of Object.entries(UNITS)) {
        const graph = graphOf(imports, unitOf);
        const own = unitOf(filename);
        for (const { target, pos } of imports.get(filename)) {
          const back = unitOf(target) !== own && shortestPath(graph, unitOf(target), own);
          if (!back) continue;
          const path = [own, ...back].map((unit) => relative(cwd, unit)).join(" -> ");
          report({
            loc: sourceCode.getLocFromIndex(pos),
            messageId: "circle",
            data: { units, path },
          });
        }
      }
    },
  }),
};

const RAW_FIELDS = ["amount", "extra", "number"];

/** An op is whatever has all of the raw fields, so another object's `number` may be read. */
const noRawOpFields = {
  meta: {
    messages: { raw: "`{{name}}` differs by op. Use a named reader, as in src/wire/ops.ts." },
  },
  create({ report, sourceCode }) {
    function check(object, { name }) {
      if (!RAW_FIELDS.includes(name)) return;
      const type = sourceCode.parserServices.getTypeAtLocation(object).getNonNullableType();
      if (RAW_FIELDS.every((field) => type.getProperty(field))) {
        report({ node: object, messageId: "raw", data: { name } });
      }
    }
    return {
      "MemberExpression[computed=false]": (node) => check(node.object, node.property),
      "ObjectPattern > Property[computed=false]": (node) => check(node.parent, node.key),
    };
  },
};

export default {
  rules: { "no-import-circles": noImportCircles, "no-raw-op-fields": noRawOpFields },
};
