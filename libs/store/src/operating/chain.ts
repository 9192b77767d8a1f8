import { sql } from 'kysely';
import { UUID } from '#core';
import { isAmong, type Sql } from '../builder.js';
import type { ChainReport, ChainLink } from '../reports.js';
import type { OutboxStore } from '../session.js';
import { byIndex } from './chunks.js';
import { fromEvents } from './conditions.js';
import { DELIVERIES } from './deliveries.js';
import { walk } from './walk.js';

const MOST_CAUSES = 100;
const MOST_EFFECTS = 200;
const SEARCH_ROWS = 100_000;
const LAST_SEQ = String(2n ** 63n - 1n);

interface Step {
  readonly seq: string;
  readonly id: string;
  readonly cause: string | null;
}

const STEP = sql`event_seq as seq, event_id as id, @schema@.legible(metadata ->> 'causationId') as cause`;

const findStep = (outbox: OutboxStore, test: Sql): Promise<Step | undefined> =>
  byIndex(outbox).first(sql<Step>`select ${STEP} ${fromEvents([{ sql: test }])}`);

/** Gives nothing if there is no such event. After `timeoutMs` it returns what it has found. */
export async function readChain(
  outbox: OutboxStore,
  event: { readonly seq: string } | { readonly id: string },
  timeoutMs: number,
): Promise<ChainReport | undefined> {
  const giveUpAt = performance.now() + timeoutMs;
  const own = await findStep(
    outbox,
    'seq' in event ? sql`event_seq = ${event.seq}` : sql`event_id = ${event.id}`,
  );
  if (!own) return undefined;

  const line = await findCauses(outbox, own);
  const { effects, complete } = await findEffects(outbox, own, line, giveUpAt);
  const depths = new Map(line.map(({ seq }, index) => [seq, index + 1 - line.length]));
  function descend({ id }: Step, depth: number): void {
    for (const effect of effects.filter(({ cause }) => cause?.toLowerCase() === id)) {
      depths.set(effect.seq, depth);
      descend(effect, depth + 1);
    }
  }
  descend(own, 1);

  const rows = await byIndex(outbox).rows(
    sql<
      Omit<ChainLink, 'depth'>
    >`select seq, id, @schema@.legible(type) as type, @schema@.legible(key) as key, key_version as "keyVersion",
        @schema@.iso(occurred_at) as "occurredAt", ${DELIVERIES} as deliveries
      from @schema@.events e where ${isAmong([...depths.keys()])}`,
  );
  const links = [...depths].flatMap(([seq, depth]) =>
    rows.filter((row) => row.seq === seq).map((row) => ({ ...row, depth })),
  );
  const first = line[0]?.cause ?? null;
  const cut = line.length > MOST_CAUSES;
  const inside = cut || line.some(({ id }) => id === first?.toLowerCase());
  return { links, outside: inside ? null : first, complete: complete && !cut };
}

/** The first cause comes first, and `own` last. Ids are the user's, so they can form a circle. */
async function findCauses(outbox: OutboxStore, own: Step): Promise<Step[]> {
  const line = [own];
  for (let { cause } = own; cause && UUID.test(cause) && line.length <= MOST_CAUSES;) {
    const step = await findStep(outbox, sql`event_id = ${cause}`);
    if (!step || line.some(({ seq }) => seq === step.seq)) break;
    line.unshift(step);
    cause = step.cause;
  }
  return line;
}

/** An effect is appended after its cause, so one pass over the later events finds them all. */
async function findEffects(
  outbox: OutboxStore,
  own: Step,
  known: readonly Step[],
  giveUpAt: number,
): Promise<{ effects: Step[]; complete: boolean }> {
  const effects: Step[] = [];
  const isNew = ({ seq }: Step): boolean => ![...known, ...effects].some((one) => one.seq === seq);
  const chunks = walk(outbox, [], { rows: SEARCH_ROWS, range: [own.seq, LAST_SEQ] });
  for await (const { within, fraction } of chunks) {
    for (let causes = [own, ...effects]; causes.length > 0;) {
      const ids = causes.map(({ id }) => id);
      const caused = { sql: sql`lower(metadata ->> 'causationId') = any (${ids})` };
      const found = await byIndex(outbox).rows(
        sql<Step>`select ${STEP} ${fromEvents([within, caused])} order by 1 limit ${MOST_EFFECTS + known.length + 1}`,
      );
      causes = found.filter(isNew);
      effects.push(...causes);
      if (effects.length > MOST_EFFECTS)
        return { effects: effects.slice(0, MOST_EFFECTS), complete: false };
    }
    if (fraction < 1 && performance.now() > giveUpAt) return { effects, complete: false };
  }
  return { effects, complete: true };
}
