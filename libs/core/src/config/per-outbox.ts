import { isDeepStrictEqual } from 'node:util';
import { describeError } from '../describe-error.js';
import { codeOf, FerryboxError, invalidRequest } from '../errors.js';
import { quote } from '../path.js';
import { type CommonOptions, parseDeployment } from './config.js';
import {
  type CheckedEntry,
  listOutboxes,
  type OutboxEntry,
  parseEntry,
  refuseOverlap,
} from './outboxes.js';
import { invalidConfig } from './setting.js';

/** Finds what a process has for an outbox. */
export interface Directory<Part> {
  /** Undefined without the option `outboxes`. */
  readonly names: readonly string[] | undefined;
  /**
   * With `outboxes` it needs a name, even while there is only one: another can come at any time.
   * It throws the mistake of an outbox whose options have one, such as a variable that is not set.
   */
  get(name?: string): Part;
}

/** For going over all outboxes, where the mistake of one must not hide the others. */
export function lookUp<Part>(
  directory: Directory<Part>,
  name: string | undefined,
): { part?: Part; mistake?: unknown } {
  try {
    return { part: directory.get(name) };
  } catch (mistake) {
    return { mistake };
  }
}

/** For a request that names no outbox, or one that is not among `names`. */
export function refuseName(name: string | undefined, names: readonly string[] | undefined): never {
  if (!names)
    throw invalidRequest(
      "This deployment has one outbox, which has no name. Leave out the outbox's name.",
    );
  const problem = name === undefined ? 'Name an outbox' : `There is no outbox ${quote(name)}`;
  throw invalidRequest(`${problem}. There are: ${listOutboxes(names)}.`);
}

/** The options with only this outbox in them, so that checking each does not check all the others again. */
export function optionsOfOutbox<Options extends CommonOptions>(
  options: Options,
  name: string,
  entry: OutboxEntry,
): Options {
  return { ...options, outboxes: { [name]: entry }, outbox: name };
}

/** The options with only the destinations that pass `keeps`, for a part that must not depend on the others. */
export function withDestinations<Options extends CommonOptions>(
  options: Options & { destinations?: Record<string, { sink: unknown }> },
  keeps: (destination: { sink: unknown }) => boolean = () => false,
): Options {
  const kept = new Map(Object.entries(options.destinations ?? {}).filter(([, one]) => keeps(one)));
  const narrow = (entry: OutboxEntry): OutboxEntry => {
    const changes = Object.entries(entry.destinations ?? {}).filter(([name]) => kept.has(name));
    return { ...entry, destinations: Object.fromEntries(changes) };
  };
  const entries = Object.entries(options.outboxes ?? {});
  return {
    ...options,
    destinations: Object.fromEntries(kept),
    outboxes:
      options.outboxes && Object.fromEntries(entries.map(([name, one]) => [name, narrow(one)])),
  };
}

/** The same error, saying which outbox it is about. */
export function inOutbox(name: string | undefined, error: unknown): unknown {
  if (name === undefined || !(error instanceof Error)) return error;
  const message = `Outbox "${name}": ${error.message}`;
  if (error instanceof FerryboxError)
    return new FerryboxError(error.code, message, { cause: error.cause });
  // A driver's error passes as it is, with its code.
  return codeOf(error) || error.cause ? error : new Error(message);
}

/** One part, such as an admin, for each outbox of a deployment. Outboxes can come and go. */
export class PerOutbox<
  Part,
  Options extends CommonOptions = CommonOptions,
> implements Directory<Part> {
  readonly #faults = new Map<string, unknown>();
  readonly #parts = new Map<string | undefined, Part>();
  readonly #entries: Map<string, CheckedEntry> | undefined;
  /** Those that have been removed, until their parts have ended. */
  readonly #leaving = new Map<Promise<unknown>, { name: string; schema: string }>();
  #closed = false;

  /**
   * `open` is given the options of one outbox. It must not connect, as it may be undone at once.
   * `onFault` hears of a mistake once, however often it is found again.
   */
  constructor(
    private readonly options: Options,
    private readonly open: (options: Options) => Part,
    private readonly end: (part: Part) => Promise<unknown> = () => Promise.resolve(),
    private readonly onFault?: (name: string, mistake: unknown) => void,
  ) {
    const { outboxes } = parseDeployment(options);
    this.#entries = outboxes && new Map();
    if (!outboxes) this.#parts.set(undefined, open(options));
    for (const [name, entry] of outboxes ?? []) {
      try {
        this.#put(name, entry);
      } catch (error) {
        void this.fault(name, error, entry);
      }
    }
    this.refuseIfAllFaulty();
  }

  get names(): string[] | undefined {
    return this.#entries && [...this.#entries.keys()];
  }

  get all(): Part[] {
    return [...this.#parts.values()];
  }

  /** Those among `names` that have a mistake in place of a part. */
  get faulty(): string[] {
    return [...this.#faults.keys()];
  }

  get(name?: string): Part {
    if (name !== undefined && this.#faults.has(name)) throw this.#faults.get(name);
    return this.#parts.has(name) ? (this.#parts.get(name) as Part) : refuseName(name, this.names);
  }

  /** Gives nothing if the outbox is there already, with the same options. `made` is a part that was opened ahead. */
  async add(name: string, given: OutboxEntry, made?: Part): Promise<Part | undefined> {
    const entry = parseEntry(name, given);
    // One that is leaving may be this very outbox.
    for (const [ended, other] of this.#leaving)
      if (other.name === name || other.schema === entry.schema) await ended;
    const entries = this.#changeable();
    if (entries.has(name) && !isDeepStrictEqual(entries.get(name), entry)) {
      throw invalidConfig(
        `there is an outbox "${name}" already, with other options. Remove it first`,
      );
    }
    if (this.#parts.has(name)) return undefined;
    const working = [...entries].filter(([other]) => !this.#faults.has(other));
    refuseOverlap(new Map([...working, [name, entry]]));
    return this.#put(name, entry, made);
  }

  /** Does nothing if there is no such outbox. */
  async remove(name: string): Promise<void> {
    const entry = this.#changeable().get(name);
    if (entry && this.#parts.has(name)) {
      const ended: Promise<unknown> = Promise.allSettled([this.end(this.get(name))]).then(() =>
        this.#leaving.delete(ended),
      );
      this.#leaving.set(ended, { name, schema: entry.schema });
    }
    for (const all of [this.#entries, this.#parts, this.#faults]) all?.delete(name);
    for (const [ended, other] of [...this.#leaving]) if (other.name === name) await ended;
  }

  /** Lists an outbox as one that has a mistake, and ends its part if it has one. */
  async fault(name: string, error: unknown, entry = this.#entries?.get(name)): Promise<void> {
    const known = this.#faults.has(name) && describeError(this.#faults.get(name));
    const removed = this.remove(name);
    if (entry) this.#entries?.set(name, entry);
    this.#faults.set(name, error);
    if (known !== describeError(error)) this.onFault?.(name, error);
    await removed;
  }

  /** One tenant's mistake must not stop the others. One that all have is the deployment's. */
  refuseIfAllFaulty(): void {
    if (this.#faults.size > 0 && this.#parts.size === 0) throw [...this.#faults.values()][0];
  }

  /** The names to remove, and the outboxes to add, to have exactly these. It checks all of them first. */
  changesTo(outboxes: Readonly<Record<string, OutboxEntry>>): {
    gone: string[];
    added: [string, CheckedEntry][];
  } {
    const entries = this.#changeable();
    const wanted = parseDeployment({ outboxes }).outboxes;
    if (!wanted) throw invalidConfig('outboxes must be an object, with an outbox under each name');
    const differs = (name: string): boolean =>
      this.#faults.has(name) || !isDeepStrictEqual(entries.get(name), wanted.get(name));
    return {
      gone: [...entries.keys()].filter(differs),
      added: [...wanted].filter(([name]) => differs(name)),
    };
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.allSettled([...this.all.map(this.end), ...this.#leaving.keys()]);
  }

  #changeable(): Map<string, CheckedEntry> {
    if (this.#closed)
      throw invalidRequest('This instance has been stopped, so its outboxes cannot change.');
    if (this.#entries) return this.#entries;
    throw invalidConfig(
      'outboxes can be added and removed only with the option "outboxes". Set it. If you have no outbox yet, use {}',
    );
  }

  #put(name: string, entry: CheckedEntry, made?: Part): Part {
    try {
      const part = made ?? this.open(optionsOfOutbox(this.options, name, entry));
      this.#parts.set(name, part);
      this.#entries?.set(name, entry);
      this.#faults.delete(name);
      return part;
    } catch (error) {
      throw inOutbox(name, error);
    }
  }
}
