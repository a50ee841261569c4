import { connect } from "headrace";
import { expect, test } from "vitest";
import { closing, eventually } from "../support/brokers";
import { range, statsReach } from "../support/messages";
import { ROOT, run, runNode, serve } from "../support/processes";

const BIN = `${ROOT}build/venv/bin`;

const inExample = (url: string) => ({
  cwd: `${ROOT}examples/django-chat`,
  env: { ...process.env, HEADRACE_URL: url },
});

async function startDaphne(url: string) {
  const daphne = run(`${BIN}/daphne`, ["--port", "0", "chat.asgi:application"], inExample(url));
  const listening = /Listening on TCP address (\S+)\n/;
  await eventually(() => expect(daphne.output.stderr).toMatch(listening));
  return { ...daphne, host: listening.exec(daphne.output.stderr)![1] };
}

async function join(host: string, name: string) {
  const client = run(`${BIN}/python`, ["test/fixtures/websocket_client.py", host], {
    env: { ...process.env, PYTHONUTF8: "1" },
  });
  await client.printed(/^open\n/);
  const lines = () => client.output.stdout.split("\n").slice(1, -1);
  const heard = () => lines().map((line) => Object.values(JSON.parse(line)).join(": "));
  return {
    ...client,
    say: (text: unknown) => client.child.stdin.write(`${JSON.stringify({ name, text })}\n`),
    hasHeard: (expected: string[]) => eventually(() => expect(heard()).toEqual(expected)),
  };
}

test("the Django chat room spans two Daphne processes, a worker and a Node script", async () => {
  const { url } = await serve();
  const observer = closing(await connect(url));
  const servers = await Promise.all(range(2).map(() => startDaphne(url)));
  for (const { host } of servers) {
    expect(await (await fetch(`http://${host}/`)).text()).toContain("new WebSocket");
  }
  const people = await Promise.all(range(4).map((n) => join(servers[n % 2].host, `guest${n}`)));
  const transcript: string[] = [];
  const allHear = async (...lines: string[]) => {
    transcript.push(...lines);
    for (const person of people) await person.hasHeard(transcript);
  };

  people[0].say("héllo 👋");
  await allHear("guest0: héllo 👋");
  for (const n of range(50)) people[1].say(`line ${n}`);
  await allHear(...range(50).map((n) => `guest1: line ${n}`));

  // The first job waits in the broker until there is a worker.
  people[2].say("/factor 360");
  await statsReach(observer, { queued: 1 });
  const worker = run(`${BIN}/python`, ["manage.py", "runworker", "factor"], inExample(url));
  await allHear("worker: 360 = 2 * 2 * 2 * 3 * 3 * 5");
  people[3].say("/factor 600851475143");
  await allHear("worker: 600851475143 = 71 * 839 * 1471 * 6857");

  const script = await runNode(["announce.mjs", "Hello from Node"], inExample(url)).exited;
  expect(script).toMatchObject({ code: 0, stdout: "People here: 4\n", stderr: "" });
  await allHear("node: Hello from Node");

  const careless = people.pop()!;
  careless.child.stdin.write("not JSON\n");
  for (const text of [7, "x".repeat(1001), "/factor many"]) careless.say(text);
  await careless.hasHeard([
    ...transcript,
    ...range(2).map(() => "server: A line is JSON with a name and a text."),
    "server: A line has at most 1000 characters.",
    "server: Try /factor 360, with up to 12 digits.",
  ]);
  people[0].say("bye");
  await allHear("guest0: bye");

  for (const person of [...people, careless]) {
    person.child.stdin.end();
    expect(await person.exited).toMatchObject({ code: 0, stderr: "" });
  }
  // What is left is the worker's: `factor`, and its consumer's own channel.
  await statsReach(observer, { groups: 0, channels: 2, dropped: 0 });
  for (const { child, exited } of [...servers, worker]) {
    child.kill("SIGINT");
    const { code, stderr } = await exited;
    // Not UserWarning: asgiref gives one for any SyncConsumer under runworker, with any layer.
    expect(stderr).not.toMatch(/Traceback|RuntimeWarning|WARNING|ERROR/);
    expect(code).toBe(0);
  }
});
