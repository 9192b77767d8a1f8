// Meilisearch has no conditional write. So the calls of all relays take turns at an index, and read
// its versions and write its documents within one turn. They queue as in Lamport's bakery: each puts
// an entry in the ledger, and the number of that task is its ticket.
import { randomUUID } from 'node:crypto';
import type { EnqueuedTask, Meilisearch } from 'meilisearch';
import { pause } from '#core';
import { Outage } from '#core/sink';
import { Api, type Server, Unreached } from './api.js';
import { bury, formatIntents, type Ghost, lookForStrangers, settle } from './ghosts.js';
import { type Entry, Ledger, type Version } from './ledger.js';

const BEAT_MS = 500;
// A call is dead if it shows no beat while this many of ours get through the same queue.
const MISSED_BEATS = 5;
const [SHORTEST_POLL_MS, LONGEST_POLL_MS] = [5, 200];

interface Queued extends Entry {
  readonly kind: 'call' | 'ghost';
  readonly ticket?: number;
  readonly beat?: number;
  readonly until: number;
}

/** How far a call has got with its documents, until their versions are recorded. */
type Progress = 'nothing' | 'enqueued' | 'unanswered';

const queuedIn = (ledger: Ledger): Promise<Queued[]> =>
  ledger.find('kind IN [call, ghost]', ['id', 'kind', 'ticket', 'beat', 'until']);

/** One call's right to write to the index. */
export class Turn {
  readonly id = `call-${randomUUID()}`;
  readonly tasks: number[] = [];
  progress: Progress = 'nothing';

  constructor(readonly ledger: Ledger) {}

  /** Sends a change of documents, and gives its task's number. */
  async enqueue(request: (client: Meilisearch) => Promise<EnqueuedTask>): Promise<number> {
    await this.check();
    const { api } = this.ledger;
    this.progress = 'unanswered';
    try {
      const uid = await api.enqueue(request);
      this.tasks.push(uid);
      this.progress = 'enqueued';
      return uid;
    } catch (error) {
      if (!(error instanceof Unreached) && !api.signal.aborted) this.progress = 'enqueued';
      throw error;
    }
  }

  /** Writes what the ledger has noted. Every task of this call must have ended. */
  async commit(): Promise<void> {
    if (this.ledger.hasNotes) await this.check();
    await this.ledger.flush();
    this.progress = 'nothing';
  }

  async check(): Promise<void> {
    if ((await this.ledger.get<{ kind?: string }>(this.id, ['kind']))?.kind) return;
    throw new Outage(
      'This call was delayed for so long that another call has taken over. The relay will retry it',
    );
  }
}

export class Turns {
  /** This sink's own calls that are over, and may still have an entry. */
  readonly #ended = new Map<string, Progress>();
  /** Kept between calls, as one with a short timeout could not tell that another is dead. */
  readonly #silent = new Map<string, { beat: number | undefined; missed: number; at: number }>();

  constructor(
    private readonly server: Server,
    private readonly index: string,
    private readonly closing: AbortSignal,
  ) {}

  /** Whether a dead call may have written since the last turn. */
  async isHaunted(ledger: Ledger): Promise<boolean> {
    if (!(await queuedIn(ledger)).some(({ kind }) => kind === 'ghost')) return false;
    return (await lookForStrangers(ledger)).found;
  }

  /** `intents` has all that `work` may write. */
  async take<T>(
    api: Api,
    intents: readonly Version[],
    work: (turn: Turn) => Promise<T>,
  ): Promise<T> {
    const turn = new Turn(new Ledger(api, this.index, true));
    const { id, ledger } = turn;
    const ended = new AbortController();
    try {
      const ticket = await ledger.put([{ id, kind: 'call', intents: formatIntents(intents) }]);
      void this.#beat(turn, ticket, ended.signal).catch(() => undefined);
      await this.#clear(turn, await this.#wait(turn, ticket));
      const result = await work(turn);
      await turn.commit();
      await this.#leave(id);
      return result;
    } catch (error) {
      if (turn.progress === 'nothing') void this.#leave(id);
      throw error;
    } finally {
      ended.abort();
      this.#ended.set(id, turn.progress);
    }
  }

  /** Gives what is left in the ledger once no living call is ahead. */
  async #wait({ id, ledger }: Turn, ticket: number): Promise<Queued[]> {
    const startedAt = performance.now();
    for (let isShown = false; ; isShown = true) {
      const all = await queuedIn(ledger);
      for (const known of [this.#silent, this.#ended])
        for (const other of known.keys())
          if (!all.some((one) => one.id === other)) known.delete(other);

      const ahead = all.filter(
        (one) => one.kind === 'call' && one.id !== id && (one.ticket ?? -1) < ticket,
      );
      for (const { id: other, beat } of ahead) {
        const known = this.#silent.get(other);
        if (!known || known.beat !== beat)
          this.#silent.set(other, { beat, missed: 0, at: performance.now() });
      }
      if (ahead.every((one) => this.#isDead(one.id)))
        return [...ahead, ...all.filter(({ kind }) => kind === 'ghost')];

      // A call that meets no other saves this task.
      if (!isShown) await ledger.amend({ id, ticket });
      const waited = performance.now() - startedAt;
      await pause(Math.min(SHORTEST_POLL_MS + waited / 10, LONGEST_POLL_MS), ledger.api.signal);
    }
  }

  #isDead(id: string): boolean {
    return this.#ended.has(id) || (this.#silent.get(id)?.missed ?? 0) >= MISSED_BEATS;
  }

  /** Our own beats are the clock, as a long queue or a server that is away holds up everyone's alike. */
  async #beat({ id, ledger }: Turn, ticket: number, ended: AbortSignal): Promise<void> {
    for (let beat = 1; ; beat++) {
      for (const known of this.#silent.values()) {
        if (performance.now() - known.at < BEAT_MS) continue;
        known.missed++;
        known.at = performance.now();
      }
      await pause(BEAT_MS, ended);
      if (ended.aborted) return;
      await ledger.amend({ id, ticket, beat });
    }
  }

  async #clear(turn: Turn, left: readonly Queued[]): Promise<void> {
    if (left.length === 0) return;
    await turn.check();
    const { ledger } = turn;
    const ghosts: Ghost[] = left.filter(({ kind }) => kind === 'ghost');
    const dead = left.filter(({ kind }) => kind === 'call').map(({ id }) => id);
    for (const id of dead) {
      const progress = this.#ended.get(id);
      if (progress !== 'nothing') ghosts.push(...(await bury(ledger, id, progress !== 'enqueued')));
    }
    // From here on, one that only stood still finds that it has lost its turn.
    if (dead.length > 0) await ledger.api.endOf(await ledger.remove(dead));
    if (ghosts.length > 0) await settle(ledger, ghosts, turn.tasks);
  }

  /** Also after the call's deadline, so that others need not wait to find it dead. */
  async #leave(id: string): Promise<void> {
    const ledger = new Ledger(new Api(this.server, this.closing), this.index);
    await ledger.remove([id]).catch(() => undefined);
  }
}
