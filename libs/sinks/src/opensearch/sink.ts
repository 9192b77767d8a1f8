import { Link, refuseIdleTls, resolveClientOptions } from '#clients';
import { type Path, pause } from '#core';
import { parseOptions, resolveSetting, secretsIn } from '#core/config';
import type { Sink, WriteContext } from '#core/sink';
import { IndexMark, type Written } from '../index-marks.js';
import { Api, connector } from './api.js';
import { NoShard } from './classify.js';
import { Layout } from './layout.js';
import { blankLog, compareLog, listLog, writeLog } from './log.js';
import { MarkIndex } from './marks.js';
import { compareMirror, listMirror, writeMirror } from './mirror.js';
import { OPENSEARCH_URL, type OpensearchOptions, opensearchOptions } from './options.js';

const [SHARD_TRIES, SHARD_WAIT_MS] = [10, 50];

const MODES = {
  log: { write: writeLog, compare: compareLog, list: listLog },
  mirror: { write: writeMirror, compare: compareMirror, list: listMirror },
};

export function createSink(options: OpensearchOptions, path: Path): Sink {
  const { url, client, ...place } = parseOptions(opensearchOptions, options, path);
  const address = resolveSetting(url, OPENSEARCH_URL, [...path, 'url']);
  const given = resolveClientOptions(client, [...path, 'client']);
  if (address.startsWith('http:'))
    refuseIdleTls(given.options, [...path, 'client'], 'Start the url with https://');
  const link = new Link(connector(address, given.options));
  const { write, compare, list } = MODES[place.mode];

  function use<T>(
    context: WriteContext,
    work: (layout: Layout, mark: Pick<IndexMark<never>, 'read' | 'claim' | 'around'>) => Promise<T>,
  ): Promise<T> {
    const { signal, timeoutMs } = context;
    return link.use(signal, async (connection) => {
      for (let tries = 1; ; tries++) {
        const layout = new Layout(new Api(connection, signal, timeoutMs), place);
        try {
          return await work(layout, new IndexMark(new MarkIndex(layout, context)));
        } catch (error) {
          if (!(error instanceof NoShard) || tries === SHARD_TRIES) throw error;
          await pause(tries * SHARD_WAIT_MS, signal);
        }
      }
    });
  }

  const blank: Sink['blank'] = (key, lastVersion, context) =>
    use(context, (layout) => blankLog(layout, key, lastVersion));

  return {
    batchSize: 1000,
    concurrency: 2,
    timeoutMs: 8000,
    secrets: [...secretsIn(address), ...given.secrets],
    keeps: place.mode,
    write: (events, context) =>
      use(context, async (layout, mark) => {
        const { stamp, outboxId } = context;
        const work = (): Promise<Written> => write(layout, events, outboxId);
        if (stamp) stamp.counted(await mark.around(stamp, work));
        else await work();
      }),
    marks: {
      read: (context) =>
        use(context, async (layout, mark) => {
          const found = await mark.read();
          // An idle destination has no batch by which to take the alias, or to get it back.
          if (found.mark?.damaged === false && !found.empty) await layout.show();
          return found;
        }),
      claim: (claim, context) => use(context, (_, mark) => mark.claim(claim)),
    },
    reader: {
      compare: (events, context) =>
        use(context, (layout) => compare(layout, events, context.outboxId)),
      list: (after, context) => use(context, (layout) => list(layout, after)),
    },
    ...(place.mode === 'log' && { blank, removes: true }),
    close: () => link.close(),
  };
}
