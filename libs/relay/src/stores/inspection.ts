import { randomUUID } from 'node:crypto';
import { describeError, withDeadline } from '#core';
import { loginKey, sourceUrl } from '#core/config';
import { Interlude, type StoreMarks, Outage, type WriteContext } from '#core/sink';
import type { Term } from '#store';
import type { StoreRecord } from '#store/delivering';
import { isKind } from '../drain/retry.js';
import { type Route, type Source, timeoutOf } from '../source.js';
import { describeMark, formatToken, parseToken } from './token.js';

/** A mark that the source has accepted, for the rest of a term. */
export interface Hold {
  readonly token: string;
  readonly store: string;
  readonly term: string;
  readonly batches: number;
  /** When it was accepted, by `performance.now()`. */
  readonly since: number;
}

// Each step takes a round, and other relays may take some of them first.
const ROUNDS = 8;
const INHERIT_MS = 600_000;

const MOVED =
  'Another relay has moved this destination to another store. Stop whichever of the two has the old configuration.';
const PARENTS =
  'This store belongs to the outbox that this one was copied from. Point the destination at a store of its own, or at an empty one.';

/** Compares a store's mark with the source, and has the source act on any difference. */
export class Inspection {
  constructor(
    private readonly source: Source,
    private readonly route: Route,
    private readonly marks: StoreMarks,
    private readonly record: StoreRecord,
  ) {}

  /** Gives nothing if the destination cannot be sent to for now. Trouble with the store is an `Outage`. */
  async run(): Promise<Hold | undefined> {
    const relayId = this.source.heartbeat.id;
    for (let round = 0; round < ROUNDS; round++) {
      const term = await this.source.term.refresh();
      const known = await this.record.read();
      if (!term || known.stopped) return undefined;
      if (term.parentId) await this.#inherit(term, term.parentId);
      const { mark, empty } = await this.read(term);

      if (!mark || mark.damaged) {
        if (!mark && !empty && term.parentId) await this.#refuseParents(term, term.parentId);
        // A new name, so that what was found is not forgotten if this process ends now.
        await this.#claim(term, randomUUID(), mark?.token ?? null, mark !== null);
        continue;
      }

      const verdict = await this.record.take(relayId, term.id, known, describeMark(mark), empty);
      if (verdict === 'moved') throw new Interlude(MOVED);
      if (verdict === 'refused') throw new Outage((await this.record.read()).error ?? '');
      if (verdict === 'again' || (await this.source.term.refresh())?.id !== term.id) continue;

      const { store, term: claimedIn } = parseToken(mark.token);
      if (claimedIn !== term.id || mark.batches < known.batches) {
        await this.#claim(term, store, mark.token);
        continue;
      }
      if (known.term !== term.id) await this.record.noteTerm(term.id);
      // A stream shows the order of arrival, so nothing may pass the events that it is about to be owed.
      if (this.record.isStream && (await this.record.read()).resetting) return undefined;
      const since = performance.now();
      return { token: mark.token, store, term: term.id, batches: known.batches, since };
    }
    return undefined;
  }

  read(term: Term): ReturnType<StoreMarks['read']> {
    return this.#call(term, (context) => this.marks.read(context));
  }

  madeAt(term: Term): Promise<string | null | undefined> {
    return this.#call(term, async (context) => this.marks.madeAt?.(context));
  }

  async #claim(term: Term, store: string, replaces: string | null, damaged = false): Promise<void> {
    const { batches, ...known } = await this.record.read();
    const token = formatToken({ ...known, store, term: term.id, epoch: term.epoch, damaged });
    await this.#call(term, (context) => this.marks.claim({ replaces, token, batches }, context));
  }

  async #inherit(term: Term, parentId: string): Promise<void> {
    const source = loginKey(sourceUrl(this.source.config));
    await this.#call(
      term,
      async (context) => this.marks.inherit?.(parentId, source, context),
      INHERIT_MS,
    );
  }

  async #refuseParents(term: Term, parentId: string): Promise<void> {
    if (this.route.destination.shared) return;
    const { mark } = await this.read({ ...term, outboxId: parentId });
    if (mark) throw new Outage(PARENTS);
  }

  async #call<T>(
    { outboxId }: Term,
    work: (context: WriteContext) => Promise<T>,
    timeoutMs: number = timeoutOf(this.route),
  ): Promise<T> {
    const { name: destination, firstName } = this.route.destination;
    const { outbox } = this.source.config;
    try {
      return await withDeadline(timeoutMs, this.source.stopping, (signal) =>
        work({ destination, firstName, outboxId, outbox, timeoutMs, signal }),
      );
    } catch (error) {
      if (isKind(error, 'Outage') || isKind(error, 'Unmarkable')) throw error;
      throw new Outage(describeError(error, this.route.sink.secrets));
    }
  }
}
