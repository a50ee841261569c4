// Makes the tarball with an addon for every platform. `npm run release` sets up first.
//
//   main.js            build every addon, pack the tarball, and print its name
//   main.js TARGET...  only build these, each into build/release/TARGET
//   main.js --check    only compile and lint for every platform, with no linking
import { buildAddon, checkPlatforms, prepareSources } from "./addon";
import { packTarball } from "./tarball";
import { MACOS_ON_LINUX, type Target, TARGETS } from "./targets";

function targetNamed(name: string): Target {
  const known = [...TARGETS, MACOS_ON_LINUX];
  const target = known.find((each) => each.name === name);
  if (target) return target;
  throw new Error(`There is no target ${name}. Use ${known.map((each) => each.name).join(", ")}.`);
}

async function main(args: string[]): Promise<void> {
  const isCheck = args.join() === "--check";
  const named = isCheck ? [] : args.map(targetNamed);
  await prepareSources();
  if (isCheck) return checkPlatforms();
  for (const target of named.length > 0 ? named : TARGETS) await buildAddon(target);
  if (args.length === 0) console.log(await packTarball());
}

main(process.argv.slice(2)).catch((error: Error) => {
  console.error(`release: ${error.message}`);
  process.exitCode = 1;
});
