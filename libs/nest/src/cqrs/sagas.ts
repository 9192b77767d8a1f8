import { AsyncLocalStorage } from 'node:async_hooks';
import { catchError, filter, merge, Observable, Subject, tap } from 'rxjs';
import { quote } from '#core';
import { nestLogger } from '../nest-logger.js';
import { leftToRelay } from './aggregate-events.js';

/** Where `@Saga()` lists a class's properties. */
const SAGAS = '__saga__';

interface CommandBus {
  execute(command: unknown): Promise<unknown>;
}
type EventBus = Observable<object> & { readonly commandBus: CommandBus };
type Stream = (events: Observable<object>) => Observable<unknown>;

interface Heard {
  readonly saga: Saga;
  readonly id: string;
  readonly type: string;
}

/** The event from the relay that a saga's timer or promise goes back to. */
const cause = new AsyncLocalStorage<Heard | undefined>();

/** Takes over a provider's sagas. This must come before `CqrsModule` starts them. */
export function sagasOf(instance: object): Saga[] {
  const { constructor } = instance as { constructor?: unknown };
  if (typeof constructor !== 'function') return [];
  const names = (Reflect.getMetadata(SAGAS, constructor) as string[] | undefined) ?? [];
  return [...new Set(names)].map((name) => {
    const stream = (Reflect.get(instance, name) as Stream).bind(instance);
    const saga = new Saga(`${constructor.name}.${name}`, stream);
    Reflect.set(instance, name, (bus: EventBus) => saga.joinedTo(bus));
    return saga;
  });
}

/** A saga that hears appended events from the relay, and all others from the event bus. It keeps its state between them. */
export class Saga {
  readonly #fromRelay = new Subject<object>();
  /** Set while it runs. */
  #commandBus: CommandBus | undefined;
  #completed = false;
  /** Set while it hears an event from the relay. */
  #answer: { commands: unknown[]; errors: unknown[] } | undefined;
  /** The types of event that it has answered after their delivery had ended. */
  readonly #answersLate = new Set<string>();

  constructor(
    private readonly name: string,
    private readonly stream: Stream,
  ) {}

  /** Gives Nest the commands that are no direct answer to an event from the relay. */
  joinedTo(bus: EventBus): Observable<unknown> {
    const fromBus = new Observable<object>((saga) =>
      bus.pipe(filter((event) => !leftToRelay.has(event))).subscribe({
        // Whatever led to this event, the saga's answer to it is not the relay's to wait for.
        next: (event) => cause.run(undefined, () => saga.next(event)),
        error: (error: unknown) => saga.error(error),
        complete: () => saga.complete(),
      }),
    );
    // Each import of CqrsModule with other options has a bus of its own, and starts every saga.
    if (this.#commandBus) return this.stream(fromBus);
    const commands = this.stream(merge(fromBus, this.#fromRelay)).pipe(
      tap({ next: (command) => command && this.#noteIfLate(), error: () => this.#noteIfLate() }),
      filter((command) => !(command && this.#answer?.commands.push(command))),
      // Nest would end the saga, which must hear the event again.
      catchError((error: unknown, again) => {
        if (!this.#answer) throw error;
        this.#answer.errors.push(error);
        return again;
      }),
      tap({ complete: () => (this.#completed = true) }),
    );
    return new Observable((nest) => {
      this.#commandBus = bus.commandBus;
      nest.add(() => (this.#commandBus = undefined));
      return commands.subscribe(nest);
    });
  }

  /** Starts the commands that it answers with. Nest would neither wait for them nor tell of their errors. */
  hear(event: object, { id, type }: Omit<Heard, 'saga'>): Promise<unknown>[] {
    if (this.#answersLate.has(type)) return [Promise.reject(new Error(this.#tooLate(type)))];
    if (this.#completed) return [];
    const bus = this.#commandBus;
    if (!bus) {
      const problem = `The saga ${this.name} is not running. If Nest has logged its error, restart the application.`;
      return [Promise.reject(new Error(problem))];
    }
    const { commands, errors } = (this.#answer = { commands: [], errors: [] });
    cause.run({ saga: this, id, type }, () => this.#fromRelay.next(event));
    this.#answer = undefined;
    return [
      ...commands.map(async (command) => bus.execute(command)),
      ...errors.map((error) => Promise.reject(error as Error)),
    ];
  }

  /** A stream does not say whether more is to come, so this shows only once the first flag is set. No more are set then. */
  #noteIfLate(): void {
    const heard = cause.getStore();
    if (this.#answer || heard?.saga !== this) return;
    this.#answersLate.add(heard.type);
    nestLogger().error(
      { eventId: heard.id, error: this.#tooLate(heard.type) },
      'saga answered late',
    );
  }

  #tooLate(type: string): string {
    return `The saga ${this.name} answers ${quote(type)} events after a timer or a promise, when a failed command can no longer be retried. Return the command at once, and wait in the command's handler, or schedule an event with deliverAt.`;
  }
}
