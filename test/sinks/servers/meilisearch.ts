import { freePort } from '../../../apps/example/dev/src/ports.js';
import { membersOf, partsOf } from '../../../libs/core/src/json/parts.js';
import { folderInMemory, serverFolder, startDaemon } from '../../support/daemon.js';
import { findProgram } from '../../support/programs.js';
import { sleep } from '../../support/wait.js';

export const programs = { meilisearch: findProgram('meilisearch', 'meilisearch') };

/** A server with a master key, which takes requests of up to 10 MB. `real` is on disk with all its memory, for the benchmark. */
export async function startMeilisearch({ real = false } = {}) {
  const host = `127.0.0.1:${await freePort()}`;
  const [url, apiKey] = [`http://${host}`, 'master-key-of-the-tests'];

  async function text(method, path, body?) {
    const response = await fetch(`${url}/${path}`, {
      method,
      headers: {
        authorization: `Bearer ${apiKey}`,
        'content-type': 'application/json',
        connection: 'close',
      },
      body: JSON.stringify(body),
    });
    const answer = await response.text();
    if (response.status === 404) return undefined;
    if (!response.ok) throw new Error(`${method} ${path}: ${answer}`);
    return answer;
  }

  /** Gives the answer or, if that is a task, the task once it has ended. */
  async function ask(method, path, body?) {
    const answer = JSON.parse((await text(method, path, body)) ?? 'null');
    if (answer?.taskUid === undefined) return answer;
    for (; ; await sleep(5)) {
      const task = await ask('GET', `tasks/${answer.taskUid}`);
      if (task.finishedAt) return task;
    }
  }

  const daemon = await startDaemon({
    command: programs.meilisearch,
    args: [
      ...['--http-addr', host, '--master-key', apiKey, '--no-analytics', '--log-level', 'WARN'],
      ...['--http-payload-size-limit', '10MB'],
      ...(real ? [] : ['--max-indexing-memory', '64MB']),
    ],
    home: (real ? serverFolder : folderInMemory)('meilisearch'),
    ready: () => ask('GET', 'health'),
  });

  let places = 0;
  return {
    url,
    apiKey,
    ask,
    stop: daemon.stop,
    start: daemon.start,
    remove: daemon.remove,

    /** The sink creates the index. */
    place() {
      const index = `copies${++places}`;
      return {
        options: { url, apiKey, index },
        async read() {
          const answer = await text('GET', `indexes/${index}/documents?limit=100000`);
          return partsOf(membersOf(answer ?? '{}').get('results') ?? '[]').map((document) => {
            const { key, key_version } = JSON.parse(document);
            return {
              key,
              keyVersion: key_version,
              payloadJson: membersOf(document).get('payload'),
            };
          });
        },
        empty: () => ask('DELETE', `indexes/${index}/documents`),
      };
    },
  };
}
