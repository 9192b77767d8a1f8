import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { binOf, LIBRARIES } from '../libraries/installed.js';
import { folder, ROOT, start } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';
import { ownServer } from '../support/servers.js';
import { apiPage } from './api-page.js';
import { expectKept } from './kept.js';
import { pgDump } from './pg-dump.js';

const { exports } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
/** Each import path, with its built declarations. */
const ENTRIES = Object.entries<any>(exports)
  .filter(([, entry]) => entry.require)
  .map(([name, entry]) => [`ferrybox${name.slice(1)}`, join(ROOT, entry.require.types)]);

test('every export is in the API reference, with a summary', () => {
  const { page, undocumented } = apiPage(Object.fromEntries(ENTRIES));
  expect(undocumented).toEqual([]);
  expectKept('docs/reference/api.md', page);
});

// Nest's template sets `declaration`, under which an inferred type must be one that can be imported.
test('a project that emits declarations can name what the package returns', async () => {
  const cwd = folder({
    'package.json': {},
    'main.ts': `
      import { type Contract, type DataLayer, type EventOf, type ProjectionContext } from 'ferrybox';
      import { Inbox } from 'ferrybox/inbox';
      import type { Entity } from 'ferrybox/migration';
      import { defineCqrsEvent, type RelayHealth } from 'ferrybox/nest';
      export const contexts = (a: ProjectionContext, b: ProjectionContext<DataLayer>) => ({ a, b });
      export const payload = <C extends Contract>(event: EventOf<C>) => event.payload;
      export const inbox = <Db extends DataLayer>(db: Db) => new Inbox({ db, consumer: 'a' });
      export const paired = (contract: Contract) => defineCqrsEvent(Date, contract);
      export const follower = (entity: Entity<unknown>) => entity.follower();
      export const ready = (health: RelayHealth) => health.ready();`,
  });
  const home = join(cwd, 'node_modules/ferrybox');
  for (const part of ['package.json', 'dist/cjs'])
    cpSync(join(ROOT, part), join(home, part), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules'), join(home, 'node_modules'));
  const tsc = join(ROOT, 'node_modules/typescript/bin/tsc');
  const flags = '--strict --skipLibCheck --declaration --module nodenext main.ts'.split(' ');
  expect(await start(process.execPath, [tsc, ...flags], { cwd }).exited).toMatchObject({
    stdout: '',
    code: 0,
  });
}, 120_000);

describeWith(LIBRARIES, 'the exports', () => {
  test('are those of the API report', async () => {
    const entries = ENTRIES.map(([path, types]) => {
      const file = types.replace('.d.ts', '.js');
      const alias = path.replace(/\W/g, '_');
      return `import * as ${alias} from './cjs/${file.split('/dist/cjs/')[1]}';\nexport { ${alias} };\n`;
    });
    const cwd = folder({
      'package.json': { name: 'ferrybox', version: '0.0.0' },
      'index.d.ts': entries.join(''),
    });
    await start(
      'sh',
      ['-c', `cp -r '${ROOT}dist/cjs' . && rm cjs/package.json && ln -s '${ROOT}node_modules'`],
      { cwd },
    ).exited;
    const compilerOptions = {
      module: 'nodenext',
      target: 'es2023',
      skipLibCheck: true,
      types: ['node'],
    };
    const quiet = { default: { logLevel: 'none', addToApiReportFile: false } };
    const config = {
      mainEntryPointFilePath: 'index.d.ts',
      projectFolder: '.',
      newlineKind: 'lf',
      compiler: { overrideTsconfig: { compilerOptions, files: ['index.d.ts'] } },
      apiReport: {
        enabled: true,
        reportFolder: '.',
        reportTempFolder: 'temp',
        includeForgottenExports: true,
      },
      docModel: { enabled: false },
      dtsRollup: { enabled: false },
      tsdocMetadata: { enabled: false },
      messages: {
        extractorMessageReporting: {
          ...quiet,
          'ae-forgotten-export': quiet.default,
          'ae-missing-release-tag': quiet.default,
        },
        tsdocMessageReporting: quiet,
      },
    };
    writeFileSync(join(cwd, 'api-extractor.json'), JSON.stringify(config));
    expect(await start(binOf('api-extractor'), ['run', '--local'], { cwd }).exited).toMatchObject({
      code: 0,
    });
    const report = readFileSync(join(cwd, 'ferrybox.api.md'), 'utf8');
    expectKept(
      'test/releases/api.md',
      report.replace(/^ *\/\/ (@public|\(undocumented\)).*\n/gm, ''),
    );
  }, 120_000);
});

const PG_DUMP = findProgram('pg_dump', 'postgresql');

describeWith(
  { 'the pg_dump of PostgreSQL 18': PG_DUMP?.includes('postgresql/bin') },
  'the schema',
  () => {
    test('is that of the dump', async () => {
      // Each version words its dumps in its own way.
      process.env.FERRYBOX_POSTGRES_BIN = dirname(PG_DUMP);
      const { db } = await ownServer();
      expectKept('test/releases/schema.sql', pgDump(PG_DUMP, db.url, '--schema-only'));
    });
  },
);
