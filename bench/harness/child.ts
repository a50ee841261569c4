/** Lets the parent call these functions. The process ends when the parent disconnects. */
export function serveToParent(api: Record<string, (...args: never[]) => unknown>): void {
  process.on("message", ({ id, name, args }: { id: number; name: string; args: never[] }) => {
    new Promise((resolve) => resolve(api[name]!(...args))).then(
      (result) => process.send!({ id, result }),
      (error: Error) => process.send!({ id, error: error.stack ?? String(error) }),
    );
  });
  process.on("disconnect", () => process.exit());
}

export function report(value: number): void {
  process.send!({ report: value });
}

/** Ends the whole run. An exception would not: clients catch those of their callbacks. */
export function fail(reason: string): never {
  console.error(reason);
  process.exit(1);
}
