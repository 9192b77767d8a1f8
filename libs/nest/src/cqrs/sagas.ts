import { catchError, filter, merge, Observable, Subject, tap } from 'rxjs';
import { leftToRelay } from './aggregate-events.js';

/** Where `@Saga()` lists a class's properties. */
const SAGAS = '__saga__';

interface CommandBus {
  execute(command: unknown): Promise<unknown>;
}
type EventBus = Observable<object> & { readonly commandBus: CommandBus };
type Stream = (events: Observable<object>) => Observable<unknown>;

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

  constructor(
    private readonly name: string,
    private readonly stream: Stream,
  ) {}

  /** Gives Nest the commands that are no direct answer to an event from the relay. */
  joinedTo(bus: EventBus): Observable<unknown> {
    const fromBus = bus.pipe(filter((event) => !leftToRelay.has(event)));
    // Each import of CqrsModule with other options has a bus of its own, and starts every saga.
    if (this.#commandBus) return this.stream(fromBus);
    const commands = this.stream(merge(fromBus, this.#fromRelay)).pipe(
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
  hear(event: object): Promise<unknown>[] {
    if (this.#completed) return [];
    const bus = this.#commandBus;
    if (!bus) {
      const problem = `The saga ${this.name} is not running. If Nest has logged its error, restart the application.`;
      return [Promise.reject(new Error(problem))];
    }
    const { commands, errors } = (this.#answer = { commands: [], errors: [] });
    this.#fromRelay.next(event);
    this.#answer = undefined;
    return [
      ...commands.map(async (command) => bus.execute(command)),
      ...errors.map((error) => Promise.reject(error as Error)),
    ];
  }
}
