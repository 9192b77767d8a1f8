import { describeError } from '#core';
import { Misfit } from '#core/sink';
import { type Delivery, type OwedKey, readOwedKeys } from '#store/delivering';
import { inTurn } from '../in-turn.js';
import type { Route, Source } from '../source.js';
import { type Member, writeJointly } from './joint-write.js';
import { linkedTo, newestOf } from './linked.js';

/** Of each destination. */
const MOST_DELIVERIES = 250_000;
/** Of each key of the call. */
const MOST_VERSIONS = 100;
const MOST_BYTES = 128 * 1024 * 1024;
/** After a try in vain it pauses this many times as long, so that the other events keep moving. */
const PAUSE_FACTOR = 4;
const SELDOM = 3;

/** A fitter for each mirror. Mirrors that can share a transaction have the same one. */
export function fittersFor(source: Source, all: readonly Member[]): Map<Route, Fitter> {
  const stores = new Map<unknown, Member[]>();
  for (const member of all) {
    const { sink, destination } = member.route;
    if (sink.keeps !== 'mirror' || destination.sideEffect) continue;
    const store = sink.joint?.store ?? member;
    stores.set(store, [...(stores.get(store) ?? []), member]);
  }
  return new Map(
    [...stores.values()].flatMap((members) => {
      const fitter = new Fitter(source, members);
      return members.map(({ route }) => [route, fitter] as const);
    }),
  );
}

/**
 * Gets events into the mirrors of one store that fit only together, such as a swap of unique values.
 * The store plus the newest owed event of every key is a state that the source had, and a mirror can
 * take a key's newest event at any time. So this writes ahead, in any relay's lanes, and sets no flag.
 */
export class Fitter {
  /** Apart for events that have often erred, so that many hopeless ones leave new ones their turn. */
  readonly #pausedUntil = { seldom: 0, often: 0 };

  constructor(
    private readonly source: Source,
    private readonly members: readonly Member[],
  ) {}

  /** Gives nothing if the call is worth sending again, and otherwise the error to record for it. */
  fit(
    route: Route,
    call: readonly Delivery[],
    misfit: unknown,
    wanted: () => boolean,
  ): Promise<unknown> {
    const own = describeError(misfit, route.sink.secrets);
    const erred = call.every(({ attempts }) => attempts > SELDOM) ? 'often' : 'seldom';
    return inTurn(this, async () => {
      const startedAt = performance.now();
      if (startedAt < this.#pausedUntil[erred] || !wanted()) return misfit;
      try {
        await this.#search(route, call, wanted);
        return undefined;
      } catch (error) {
        this.#pausedUntil[erred] =
          performance.now() + PAUSE_FACTOR * (performance.now() - startedAt);
        const reason = describeError(error, route.sink.secrets);
        return reason === own
          ? misfit
          : new Misfit(`${own}. Together with the other owed events: ${reason}`);
      }
    });
  }

  /** Tries ever more keys, so that an event which fits nowhere holds up as few others as possible. */
  async #search(route: Route, call: readonly Delivery[], wanted: () => boolean): Promise<void> {
    const { term } = call[0] as Delivery;
    const keyIds = new Set(call.flatMap(({ keyId }) => keyId ?? []));
    const own = await this.#owed([route], [...keyIds], MOST_VERSIONS);
    let reading: Promise<OwedKey[]> | undefined;
    const all = (): Promise<OwedKey[]> =>
      (reading ??= this.#owed(
        this.members.map((member) => member.route),
        null,
        MOST_DELIVERIES,
      ));

    let failure: unknown;
    let tried = 0;
    for (const widen of [
      (): OwedKey[] => own,
      async (): Promise<OwedKey[]> => linkedTo(own, await all()),
      async (): Promise<OwedKey[]> => newestOf([...own, ...(await all())]),
    ]) {
      const keys = await widen();
      if (!wanted()) return;
      if (keys.length === tried) continue;
      tried = keys.length;
      try {
        checkSize(route, keys);
        await writeJointly(this.source, this.members, route, term, keys);
        return;
      } catch (error) {
        failure = error;
      }
    }
    if (tried > 0) throw failure;
  }

  #owed(routes: readonly Route[], keyIds: string[] | null, rows: number): Promise<OwedKey[]> {
    const destinations = routes.map(({ destination }) => destination);
    return readOwedKeys(this.source.work, destinations, keyIds, rows);
  }
}

function checkSize({ sink }: Route, keys: readonly OwedKey[]): void {
  const bytes = keys.reduce((sum, key) => sum + key.bytes, 0);
  if (bytes > MOST_BYTES || (!sink.joint && keys.length > sink.batchSize))
    throw new Error('There are too many of them to write in one transaction.');
}
