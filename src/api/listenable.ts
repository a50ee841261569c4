/** The methods for listening to events, as on Node's `EventEmitter`. */
export interface Listenable<Events extends Record<keyof Events, unknown[]>> {
  /** Calls the listener for each such event. */
  on<Event extends keyof Events>(event: Event, listener: (...args: Events[Event]) => void): this;
  /** Calls the listener for the next such event only. */
  once<Event extends keyof Events>(event: Event, listener: (...args: Events[Event]) => void): this;
  /** Removes the listener. */
  off<Event extends keyof Events>(event: Event, listener: (...args: Events[Event]) => void): this;
}
