/** Counts the handlers that are at work, so that `close` can wait for them. */
export class RunningHandlers {
  count = 0;
  onIdle: (() => void) | undefined;

  enter(): void {
    this.count++;
  }

  exit(): void {
    if (--this.count === 0) this.onIdle?.();
  }
}
