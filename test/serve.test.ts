import { connect } from "headrace";
import { expect, test } from "vitest";
import { closing } from "./support/brokers";
import { serve } from "./support/processes";

test.each(["SIGINT", "SIGTERM"] as const)(
  "serve carries messages, and stops on %s",
  async (signal) => {
    const server = await serve();
    const client = closing(await connect(server.url));
    await client.send("jobs", { id: 1 });
    expect((await client.receive("jobs")).body).toEqual({ id: 1 });

    server.child.kill(signal);
    expect(await server.exited).toMatchObject({ code: 0, stderr: "" });
  },
);
