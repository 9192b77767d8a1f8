import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { checkSetup } from '../../libs/options/src/setup.js';
import { inboxSql } from 'ferrybox/inbox';
import { LIBRARIES } from '../libraries/installed.js';
import { defer } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { blocksOf, PAGES, readPage } from '../support/docs.js';
import { node, ROOT } from '../support/processes.js';
import { describeWith } from '../support/programs.js';

const VALIBOT = "'../../test/libraries/node_modules/valibot/dist/index.mjs'";

const START = 'docs/getting-started.md';
const ORMS = {
  typeorm: join(ROOT, 'test/libraries/node_modules/typeorm/index.js'),
  '@mikro-orm/postgresql': join(ROOT, 'test/libraries/node_modules/@mikro-orm/postgresql/index.js'),
};

const blocks = (language) =>
  PAGES.flatMap(blocksOf).filter((block) => block.language === language && !block.file);
const nameOf = ({ page, number }) => `${page.replace(/\W/g, '-')}-${number}`;

/** Writes the project that a reader has after Getting started and then this page. */
function writeProject(home, page) {
  const files = [START, page].flatMap(blocksOf).filter(({ file }) => file);
  const own = files.filter((block) => block.page === page && page !== START);
  // A second version of a file would hide the first from the compiler.
  expect(new Set(own.map(({ file }) => file)).size).toBe(own.length);
  return files.map(({ file, code }) => {
    const path = join(home, nameOf({ page, number: 'project' }), file);
    mkdirSync(dirname(path), { recursive: true });
    const from = (name) => ORMS[name] ?? (name.startsWith('.') ? `${name}.js` : name);
    writeFileSync(path, code.replace(/(?<=from ')[^']+/g, from));
    return path;
  });
}

describeWith(LIBRARIES, 'TypeScript in the docs', () => {
  test('compiles', async () => {
    const { default: ts } = await import('typescript');
    const parse = (code) => ts.createSourceFile('example.ts', code, ts.ScriptTarget.Latest);
    const namesIn = (node: any) => {
      if (ts.isIdentifier(node)) return [node.text];
      const parts = node.statements ?? node.declarationList?.declarations ?? node.elements;
      if (parts) return parts.flatMap(namesIn);
      const inner = node.importClause ?? node.namedBindings ?? node.exportClause ?? node.name;
      return inner ? namesIn(inner) : [];
    };
    const context = parse(readPage('test/docs/context.ts'));
    const given = context.statements
      .filter((one) => /^export /.test(one.getText(context)))
      .flatMap(namesIn);

    // Inside the project, where the package can be imported by its name.
    mkdirSync(join(ROOT, '.ferrybox'), { recursive: true });
    const home = mkdtempSync(join(ROOT, '.ferrybox/docs-'));
    defer(() => rmSync(home, { recursive: true }));
    const files = blocks('ts').map((block) => {
      const own = namesIn(parse(block.code));
      const needed = given.filter((name) => !own.includes(name));
      const file = join(home, `${nameOf(block)}.ts`);
      writeFileSync(
        file,
        `${block.code.replace("'valibot'", VALIBOT)}import { ${needed.join(', ')} } from '../../test/docs/context.js';\n`,
      );
      return file;
    });
    const guides = PAGES.filter((page) => page === START || page.startsWith('docs/guides/'));
    files.push(...guides.flatMap((page) => writeProject(home, page)));
    const flags =
      '--ignoreConfig --noEmit --strict --skipLibCheck --experimentalDecorators --module nodenext --types node,jest';
    expect(files.length).toBeGreaterThan(30);
    expect(
      await node(['node_modules/typescript/bin/tsc', ...flags.split(' '), ...files]).exited,
    ).toMatchObject({ stdout: '', code: 0 });
  }, 180_000);
});

test.each(blocks('json').map((block) => [nameOf(block), block]))(
  '%s is a valid configuration',
  (_, { page, code }: any) => {
    const isDestination = (one) => typeof one?.sink === 'string';
    // One option on its own is tried on a destination of the page's sink.
    const store = { mode: 'mirror', table: 'example', types: ['example'] };
    const sink = /(mysql|webhook)\.md/.exec(page)?.[1] ?? 'postgres';
    const example = { sink, url: { env: 'URL' }, ...(sink !== 'webhook' && store) };
    const value = code.startsWith('"')
      ? { ...example, ...JSON.parse(`{${code}}`) }
      : JSON.parse(code);

    if (value.specversion)
      expect(value).toMatchObject({ specversion: '1.0', id: expect.any(String) });
    else if (value.outboxes)
      for (const outbox of Object.keys(value.outboxes)) checkSetup({ ...value, outbox });
    else
      checkSetup(
        isDestination(value)
          ? { destinations: { value } }
          : Object.values(value).every(isDestination)
            ? { destinations: value }
            : value,
      );
  },
);

test('the SQL runs', async () => {
  const db = await outboxDatabase();
  await db.rows(inboxSql());
  // troubleshooting.md has a test of its own. The roles are the reader's.
  for (const block of blocks('sql').filter(({ page }) => !page.includes('troubleshooting'))) {
    const code = block.code.replace(/(grant_\w+)\('\w+'\)/g, '$1(current_user::regrole)');
    await db.rows(code).catch((cause) => Promise.reject(new Error(nameOf(block), { cause })));
  }
  expect(await db.count('outbox.events')).toBeGreaterThan(0);
});

test('each ferrybox command and flag exists', () => {
  const help = new Map(
    readPage('docs/reference/commands.md')
      .split(/^## /m)
      .map((section) => [section.split('\n')[0], section]),
  );
  const lines = blocks('sh').flatMap(({ code }) => code.replace(/ +#.*|\\\n/g, '').split(/[\n|]/));
  const used = lines.flatMap((line) => /\bferrybox (?:-- )?([a-z].*)/.exec(line)?.[1] ?? []);
  const wrong = used.filter((line) => {
    const [first, second] = line.split(' ');
    const text = help.get(`${first} ${second}`) ?? help.get(`${first} list`) ?? help.get(first);
    return (
      !text ||
      (line.match(/ --?[a-z][a-z-]*/g) ?? []).some(
        (flag) => !new RegExp(`${flag}(?![\\w-])`).test(text),
      )
    );
  });
  expect([used.length > 40, wrong]).toEqual([true, []]);
});

test('no code block swallows the prose after it', () => {
  // Prettier answers a missing fence by making the opening one longer.
  expect(PAGES.filter((page) => /^````/m.test(readPage(page)))).toEqual([]);
});

test('each link leads somewhere', () => {
  const anchorsOf = (path) =>
    [...readFileSync(path, 'utf8').matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = PAGES.flatMap((page) =>
    [
      ...readPage(page)
        .replace(/^```[^]*?^```/gm, '')
        .matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g),
    ]
      .filter(([, file, anchor]) => {
        const path = join(ROOT, file ? join(dirname(page), file) : page);
        return !existsSync(path) || (anchor && !anchorsOf(path).includes(anchor));
      })
      .map(([link]) => `${page}: ${link}`),
  );
  expect(broken).toEqual([]);
});

test('each error code and SQLSTATE is in the reference', () => {
  const codes = readPage('libs/core/src/errors.ts').match(/(?<=\| ')\w+/g);
  const states = new Set(readPage('test/releases/schema.sql').match(/FB\d{3}/g));
  expect(
    [...codes, ...states].filter(
      (code) => !readPage('docs/reference/errors.md').includes(`\`${code}\``),
    ),
  ).toEqual([]);
});
