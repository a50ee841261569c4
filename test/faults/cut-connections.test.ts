import { connect } from "headrace";
import { expect, test } from "vitest";
import { closing, eventually, expectCountersToAddUp, startBroker } from "../support/brokers";
import { recordEvents } from "../support/faults";
import { statsReach } from "../support/messages";
import { startProxy } from "../support/proxy";

test.each([
  { messages: 1_000_000, cuts: 100, ack: false },
  { messages: 50_000, cuts: 20, ack: true },
])(
  "$messages messages arrive once and in order through $cuts cuts (ack: $ack)",
  async ({ messages, cuts, ack }) => {
    const { broker, url } = await startBroker("tcp", { graceMs: 30_000 });
    const proxy = await startProxy(url);
    const sender = closing(await connect(proxy.url, { timeoutMs: 30_000 }));
    const receiver = closing(await connect(proxy.url, { timeoutMs: 30_000 }));
    const events = [recordEvents(sender), recordEvents(receiver)];
    let received = 0;
    let misplaced = 0;
    const check = ({ body }) => void (body !== received++ && misplaced++);
    await receiver.subscribe("numbers", check, { ack });

    let sent = 0;
    for (let cut = 1; cut <= cuts; cut++) {
      while (sent < (cut * messages) / cuts) sender.post("numbers", sent++);
      // The cut falls at a different stage of the messages' journey each time.
      for (let turn = 0; turn < cut % 12; turn++) await new Promise(setImmediate);
      proxy.cut();
      await eventually(() => expect(events.map((seen) => seen.length)).toEqual([2 * cut, 2 * cut]));
    }
    await sender.confirm();

    await statsReach(broker, { accepted: messages, consumed: messages, redelivered: 0 });
    expect({ received, misplaced }).toEqual({ received: messages, misplaced: 0 });
    expect(new Set(events.flat())).toEqual(new Set(["disconnect", "resumed"]));
    await expectCountersToAddUp(broker);
  },
);
