import { cpSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { CLIENTS } from '../../libs/clients/src/optional-packages.js';
import { LIBRARIES } from '../libraries/installed.js';
import { folder, node, ROOT } from './processes.js';
import { describeWith } from './programs.js';
import { event } from './sinks.js';

const manifestOf = (path) => JSON.parse(readFileSync(join(path, 'package.json'), 'utf8'));
const library = (alias) => join(ROOT, 'test/libraries/node_modules', alias);

/** A copy of the built package, whose only clients are those with these names in test/libraries. */
export function packageWith(aliases, files = {}) {
  const cwd = folder(files);
  for (const path of ['package.json', 'db', 'dist/libs', 'dist/apps/cli'])
    cpSync(join(ROOT, path), join(cwd, path), { recursive: true });
  const needed = [...Object.keys(manifestOf(ROOT).dependencies), 'pg', 'zod'];
  for (const path of [
    ...needed.map((name) => join(ROOT, 'node_modules', name)),
    ...aliases.map(library),
  ]) {
    const link = join(cwd, 'node_modules', manifestOf(path).name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(path, link);
  }
  return (...args) => node(args, { cwd, env: { NODE_PATH: '' } }).exited;
}

/** A program that writes the events twice, as a relay would. */
export const writerFor = (sink, options, events = []) => `
  import { ${sink}Sink } from 'ferrybox/sinks/${sink}';
  const sink = ${sink}Sink(${JSON.stringify(options)});
  const context = { destination: 'main', firstName: 'main', outboxId: crypto.randomUUID(), timeoutMs: 30000, signal: AbortSignal.timeout(50000) };
  await sink.marks?.claim({ replaces: null, token: 't', batches: 0 }, context);
  const stamp = sink.marks && { token: 't', batches: 0, newest: '', latest: null, counted() {} };
  for (const _ of [1, 2]) await sink.write(${JSON.stringify(events)}, { ...context, stamp });
  console.log(JSON.stringify({
    batches: (await sink.marks?.read(context))?.mark.batches ?? 2,
    differences: await sink.reader?.compare(${JSON.stringify(events)}, context) ?? [],
  }));
  await sink.close();`;

/** `open` gives a place on a running server. */
export function worksWithOldestClient(sink, open) {
  describeWith(LIBRARIES, 'the oldest client that the sink takes', () => {
    test('writes and closes', async () => {
      const aliases = Object.keys(CLIENTS[sink]).map((name) => `${name.split('/').at(-1)}-oldest`);
      expect(aliases.map((alias) => manifestOf(library(alias)).version)).toEqual(
        Object.values(CLIENTS[sink]),
      );
      const { options, read } = await open();
      const events = [event('a', '{"n": 9007199254740993}'), event('b')];
      const run = packageWith(aliases, { 'write.js': writerFor(sink, options, events) });
      expect(await run('write.js')).toMatchObject({
        code: 0,
        stderr: '',
        stdout: '{"batches":2,"differences":[]}\n',
      });
      const copies = await read();
      expect(new Set(copies.map(({ key }) => key))).toEqual(new Set(['a', 'b']));
      expect(copies.find(({ key }) => key === 'a').payloadJson).toContain('9007199254740993');
    });
  });
}
