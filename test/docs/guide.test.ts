import { expect, test } from "vitest";
import { eventually } from "../support/brokers";
import { readersProject, snippetsOf } from "../support/manual";
import { CLI } from "../support/processes";

const snippets = snippetsOf("docs/guide.md");
const fileOf = (code: string) => /^\/\/ (\S+)\n/.exec(code)![1];
const printedBy = (file: string) => snippets.find(({ code }) => fileOf(code) === file)!.prints;
const CLEAN = { code: 0, stderr: "" };

/** The files of a reader who has followed the guide as far as this step. */
function projectAt(step: number) {
  const project = readersProject();
  for (const { heading, code } of snippets) {
    if (parseInt(heading) <= step) project.save(fileOf(code), code);
  }
  async function start(file: string) {
    const program = project.node([file]);
    await program.printed(/is ready/);
    return program;
  }
  async function send(...addresses: string[]) {
    expect(await project.node(["send.mjs", ...addresses]).exited).toMatchObject(CLEAN);
  }
  return { ...project, start, send };
}

async function interrupt(...programs: ReturnType<ReturnType<typeof readersProject>["node"]>[]) {
  for (const { child, exited } of programs) {
    child.kill("SIGINT");
    expect(await exited).toMatchObject(CLEAN);
  }
}

test("step 1 prints its message", async () => {
  const { exited } = projectAt(1).node(["hello.mjs"]);
  expect(await exited).toMatchObject({ ...CLEAN, stdout: printedBy("hello.mjs") });
});

test("in step 2, two workers take turns", async () => {
  const { start, send } = projectAt(2);
  const broker = await start("broker.mjs");
  const workers = [await start("worker.mjs"), await start("worker.mjs")];
  await send("ada@example.com", "bo@example.com");
  for (const worker of workers) await worker.printed(/Sent to \w+@example.com/);
  await interrupt(...workers, broker);
});

test("in steps 3 and 4, a job outlasts kill -9, and a failed one is kept and retried", async () => {
  const { start, send, node } = projectAt(4);
  const killed = await start("broker.mjs");
  await send("cy@example.com");
  killed.child.kill("SIGKILL");
  await killed.exited;
  const broker = await start("broker.mjs");
  const worker = await start("worker.mjs");
  await worker.printed(/Sent to cy@example.com/);

  await send("nobody");
  await eventually(async () => {
    const peek = node([CLI, "peek", "mail.failed", "--url", "ipc://broker.sock"]);
    expect((await peek.exited).stdout).toContain('"deliveries":3');
  });
  const { exited } = node(["retry.mjs"]);
  expect(await exited).toMatchObject({ ...CLEAN, stdout: printedBy("retry.mjs") });
  await worker.printed(/(nobody is not an address[^]*){4}/);
  await interrupt(worker, broker);
});

test("in step 5, the second copy carries on when the first one stops", async () => {
  const { node } = projectAt(5);
  const first = node(["app.mjs"], { PORT: "0" });
  await first.printed(/Listening/);
  const second = node(["app.mjs"], { PORT: "0" });
  const [, port] = await second.printed(/Listening on port (\d+)\n/);
  const post = async (to: string) =>
    (await fetch(`http://127.0.0.1:${port}/${to}`, { method: "POST" })).status;

  expect(await post("di@example.com")).toBe(202);
  await eventually(() => expect(first.output.stdout + second.output.stdout).toContain("to di@"));
  await interrupt(first);
  expect(await post("ed@example.com")).toBe(202);
  await second.printed(/Sent to ed@example.com/);
  await interrupt(second);
});
