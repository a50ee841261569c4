export interface Listenable<Events extends Record<keyof Events, unknown[]>> {
  on<Event extends keyof Events>(event: Event, listener: (...args: Events[Event]) => void): this;
  once<Event extends keyof Events>(event: Event, listener: (...args: Events[Event]) => void): this;
  off<Event extends keyof Events>(event: Event, listener: (...args: Events[Event]) => void): this;
}
