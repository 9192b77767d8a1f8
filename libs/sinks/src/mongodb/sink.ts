import { databaseOf, MONGODB_URL, mongodbSecrets, resolveClientOptions } from '#clients';
import { checkOptions, classify, linkTo } from '#clients/mongodb';
import type { Path } from '#core';
import { bareUrl, parseOptions, resolveSetting } from '#core/config';
import type { Sink, WriteContext } from '#core/sink';
import { writeLog } from './log.js';
import { MarkCollection } from './marks.js';
import { writeMirror } from './mirror.js';
import { type MongodbOptions, mongodbOptions } from './options.js';
import { blankLog, compareLog, listLog } from './read-log.js';
import { compareMirror, listMirror } from './read-mirror.js';
import { durably, type Target } from './write.js';

const MODES = {
  log: { write: writeLog, compare: compareLog, list: listLog },
  mirror: { write: writeMirror, compare: compareMirror, list: listMirror },
};

export function createSink(options: MongodbOptions, path: Path): Sink {
  const { url, database, collection, mode, client } = parseOptions(mongodbOptions, options, path);
  const address = resolveSetting(url, MONGODB_URL, [...path, 'url']);
  const name = databaseOf(bareUrl(address), database, path);
  const given = resolveClientOptions(client, [...path, 'client']);
  const secrets = [...mongodbSecrets(bareUrl(address)), ...given.secrets];
  checkOptions(address, given.options, [...path, 'url'], secrets);
  const link = linkTo(address, given.options);
  const { write, compare, list } = MODES[mode];

  function use<T>(
    { signal, timeoutMs }: WriteContext,
    work: (target: Target) => Promise<T>,
  ): Promise<T> {
    return link.use(signal, async (mongo) => {
      const [db, maxTimeMS] = [mongo.db(name), Math.ceil(timeoutMs)];
      return work({ db, collection, maxTimeMS, writeConcern: await durably(db) });
    });
  }

  function change<T>(
    context: WriteContext,
    work: (target: Target, marks: MarkCollection) => Promise<T>,
  ): Promise<T> {
    return use(context, (target) => work(target, new MarkCollection(target, mode, context))).catch(
      (error: unknown) => {
        throw classify(error);
      },
    );
  }

  const blank: Sink['blank'] = (key, lastVersion, context) =>
    use(context, (target) => blankLog(target, key, lastVersion));

  return {
    batchSize: 1000,
    concurrency: 2,
    timeoutMs: 8000,
    secrets,
    keeps: mode,
    write: (events, context) =>
      change(context, async (target, marks) => {
        const { stamp, outboxId } = context;
        const work = (): Promise<void> => write(target, events, outboxId);
        const onlyRemoves = mode === 'log' && events.every(({ leftOut }) => leftOut);
        if (stamp) stamp.counted(await marks.around(stamp, work, onlyRemoves));
        else await work();
      }),
    marks: {
      read: (context) => change(context, (_, marks) => marks.read()),
      claim: (claim, context) => change(context, (_, marks) => marks.claim(claim)),
    },
    reader: {
      compare: (events, context) =>
        use(context, (target) => compare(target, events, context.outboxId)),
      list: (after, context) => use(context, (target) => list(target, after)),
    },
    ...(mode === 'log' && { blank, removes: true }),
    close: () => link.close(),
  };
}
