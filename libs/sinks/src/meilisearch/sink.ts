import { setMaxListeners } from 'node:events';
import { SHORTEST_SECRET } from '#clients';
import { type Path, untilAborted } from '#core';
import { parseOptions, resolveSetting, secretsIn } from '#core/config';
import { newestByKey, Outage, type Sink, type WriteContext } from '#core/sink';
import { IndexMark, type Shelved, type Written } from '../index-marks.js';
import { Api } from './api.js';
import { Ledger } from './ledger.js';
import { LedgerMark } from './marks.js';
import { changeOf, compareMirror, listMirror, writeMirror } from './mirror.js';
import {
  API_KEY,
  MEILISEARCH_URL,
  type MeilisearchOptions,
  meilisearchOptions,
} from './options.js';
import { Turns } from './turns.js';

const markIn = (ledger: Ledger, context: WriteContext): IndexMark<Shelved> =>
  new IndexMark(new LedgerMark(ledger, context));

export function createSink(options: MeilisearchOptions, path: Path): Sink {
  const { url, apiKey: key, index } = parseOptions(meilisearchOptions, options, path);
  const host = resolveSetting(url, MEILISEARCH_URL, [...path, 'url']);
  const apiKey = key && resolveSetting(key, API_KEY, [...path, 'apiKey']);
  const closing = new AbortController();
  setMaxListeners(0, closing.signal);
  const turns = new Turns({ host, apiKey }, index, closing.signal);

  async function use<T>(context: WriteContext, work: (ledger: Ledger) => Promise<T>): Promise<T> {
    // Not AbortSignal.any(), which in Node 20 leaks on a signal that lives long.
    const call = new AbortController();
    setMaxListeners(0, call.signal);
    const causes = [context.signal, closing.signal];
    const abort = (): void => call.abort(causes.find(({ aborted }) => aborted)?.reason);
    for (const cause of causes) cause.throwIfAborted();
    for (const cause of causes) cause.addEventListener('abort', abort);
    try {
      const api = new Api({ host, apiKey }, call.signal);
      return await untilAborted(call.signal, work(new Ledger(api, index)));
    } finally {
      for (const cause of causes) cause.removeEventListener('abort', abort);
      call.abort();
    }
  }

  return {
    // Each task has a fixed cost, and a batch needs four of them.
    batchSize: 5000,
    // A call waits for its tasks, behind those of every other index.
    timeoutMs: 120_000,
    secrets: [...secretsIn(host), ...(apiKey && apiKey.length >= SHORTEST_SECRET ? [apiKey] : [])],
    keeps: 'mirror',
    write: (events, context) =>
      use(context, async ({ api }) => {
        const { stamp, outboxId } = context;
        const changes = [...newestByKey(events).values()].map((one) => changeOf(one, outboxId));
        const intents = changes.map(({ version }) => version);
        const batch = await turns.take(api, intents, async (turn) => {
          const work = (): Promise<Written> => writeMirror(turn, changes);
          if (stamp) return markIn(turn.ledger, context).around(stamp, work);
          await work();
          return undefined;
        });
        if (batch !== undefined) stamp?.counted(batch);
      }),
    marks: {
      read: (context) =>
        use(context, async (ledger) => {
          const found = await markIn(ledger, context).read();
          if (!found.mark || !(found.mark.damaged || (await turns.isHaunted(ledger)))) return found;
          // Between two turns, as a batch that is half done can look like damage.
          return turns.take(ledger.api, [], (turn) => markIn(turn.ledger, context).read());
        }),
      claim: (claim, context) =>
        use(context, ({ api }) =>
          turns.take(api, [], (turn) => markIn(turn.ledger, context).claim(claim)),
        ),
    },
    reader: {
      compare: (events, context) =>
        use(context, (ledger) => compareMirror(ledger, events, context.outboxId)),
      list: (after, context) => use(context, (ledger) => listMirror(ledger, after)),
    },
    close: () => closing.abort(new Outage('The sink is closed')),
  };
}
