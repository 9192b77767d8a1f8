import { describeError, Trouble } from '#core';
import type { DueEvent, LeftOut } from '#core/sink';
import { changesBetween, type Past, Rule, type Shape, shapeOf } from '#shaping';
import { effectOfRule, findUnknownPaths, type Term, useRule, withSentKeys } from '#store';
import type { Delivery, RuleState } from '#store/delivering';
import type { Route, Source } from '../source.js';

/** While relays have different rules, each asks this often whether the others have gone. */
const MIXED_PAUSE_MS = 1000;
const PATH_SEARCH_MS = 2000;

/** What a rule made of a delivery. */
export interface Verdict {
  readonly event: DueEvent;
  readonly rule: number;
  readonly leftOut: LeftOut | null;
}

/** A rule that the source knows this relay to go by. */
export interface Adopted {
  readonly term: string;
  readonly revision: number;
  readonly id: number;
  /** Those of the tombstones whose keys the destination or endpoint has had, if its `where` makes that matter. */
  findSentKeys(recipient: string, seqs: readonly string[]): Promise<readonly string[]>;
  judge(event: DueEvent, past?: Past): Verdict | { readonly error: unknown };
}

/** Keeps a destination's rule in step with the source, which has its `where` and must know what went by which rule. */
export class Shaper {
  readonly #shape: Shape;
  readonly #isConfigured: boolean;
  readonly #trouble: Trouble;
  #adopted: Adopted | undefined;
  #adopting: Promise<Adopted> | undefined;
  #askedAt = -Infinity;
  #pathsChecked = false;

  constructor(
    private readonly source: Source,
    private readonly route: Route,
  ) {
    this.#shape = shapeOf(route.destination);
    this.#isConfigured = Object.keys(this.#shape).length > 0;
    this.#trouble = new Trouble(
      source.logger,
      'warn',
      'cannot read from the outbox which events the destination chooses',
      {
        destination: route.destination.name,
      },
    );
  }

  get ruleId(): number {
    return this.#adopted?.id ?? 0;
  }

  /** False for a destination whose events go as they are. */
  applies(revision = this.#adopted?.revision ?? 0): boolean {
    return revision > 0 || this.#isConfigured;
  }

  /** Takes what the dispatcher saw, so that a change reaches a store while no event comes. Returns whether that should go on looking. */
  looked({ revision, mixed }: RuleState = { revision: 0, mixed: false }): boolean {
    const term = this.source.term.current;
    if (!term || !this.applies(revision)) return false;
    const due = mixed && performance.now() - this.#askedAt >= MIXED_PAUSE_MS;
    if (due || !this.#isCurrent(term, revision)) {
      this.#adopt(term).catch((error: unknown) => {
        if (!this.source.stopping.aborted) this.#trouble.report({ error: describeError(error) });
      });
    }
    return mixed;
  }

  /** A rule that is no older than the read which brought this delivery. */
  async ruleFor({ term, revision }: Pick<Delivery, 'term' | 'revision'>): Promise<Adopted> {
    // A question that is under way may have been asked before that read.
    if (!this.#isCurrent(term, revision)) await this.#adopting?.catch(() => undefined);
    const adopted = (this.#isCurrent(term, revision) && this.#adopted) || (await this.#adopt(term));
    void this.#checkPaths();
    return adopted;
  }

  #isCurrent(term: Term, revision: number): boolean {
    return this.#adopted?.term === term.id && this.#adopted.revision >= revision;
  }

  #adopt(term: Term): Promise<Adopted> {
    return (this.#adopting ??= this.#ask(term).finally(() => (this.#adopting = undefined)));
  }

  async #ask(term: Term): Promise<Adopted> {
    const { work, heartbeat, logger } = this.source;
    const { destination } = this.route;
    this.#askedAt = performance.now();
    const { revision, id, chooses, replaced } = await useRule(
      work,
      destination,
      heartbeat.id,
      this.#shape,
    );
    if (replaced) {
      const options = changesBetween(this.#shape, replaced);
      const effect = effectOfRule(destination);
      logger.info({ destination: destination.name, options, effect }, 'rule changed');
    }

    const rule = new Rule(destination, chooses);
    const findSentKeys: Adopted['findSentKeys'] = async (recipient, seqs) =>
      seqs.length > 0 && chooses !== null && destination.keeps !== 'mirror'
        ? withSentKeys(work, recipient, seqs)
        : [];
    const judge: Adopted['judge'] = (given, past) => {
      try {
        const { event, leftOut } = rule.apply(given, past);
        return { event: Object.freeze(event), rule: id ?? 0, leftOut };
      } catch (error) {
        return { error };
      }
    };
    return (this.#adopted = { term: term.id, revision, id: id ?? 0, findSentKeys, judge });
  }

  /** Once there are events to go by. */
  async #checkPaths(): Promise<void> {
    if (this.#pathsChecked) return;
    this.#pathsChecked = true;
    const { work, logger } = this.source;
    const { destination } = this.route;
    // A source that fails is reported by the reads.
    const found = await findUnknownPaths(work, destination, {
      timeoutMs: PATH_SEARCH_MS,
      matches: true,
    }).catch(() => undefined);
    for (const problem of found ?? [])
      logger.warn(
        { destination: destination.name, problem },
        "a path in the destination's rule may be misspelt",
      );
    if (!found) setTimeout(() => (this.#pathsChecked = false), 30 * PATH_SEARCH_MS).unref();
  }
}
