import { readFileSync } from 'node:fs';
import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

/** The libraries that each may import. It names only those above it, so there is no cycle. */
const USES = {
  core: [],
  clients: ['core'],
  shaping: ['core'],
  store: ['core', 'clients', 'shaping'],
  sinks: ['core', 'clients'],
  projection: ['core', 'clients', 'store'],
  pull: ['core', 'store', 'sinks'],
  options: ['core', 'clients', 'shaping', 'sinks', 'projection', 'pull'],
  endpoints: ['core', 'store', 'sinks', 'options'],
  inbox: ['core'],
  live: ['core', 'store'],
  consumers: ['core', 'clients', 'inbox'],
  contracts: ['core', 'shaping', 'store'],
  migration: ['core', 'clients', 'shaping', 'store'],
  admin: ['core', 'clients', 'shaping', 'store', 'options', 'endpoints'],
  relay: ['core', 'clients', 'shaping', 'store', 'pull', 'options', 'migration', 'admin'],
  testing: ['core', 'store', 'relay'],
  nest: ['core', 'clients', 'store', 'inbox', 'live', 'endpoints', 'admin', 'relay'],
  ferrybox: ['core', 'store'],
};
const LIBRARIES = Object.keys(USES);
for (const [place, library] of LIBRARIES.entries()) {
  if (USES[library].some((other) => LIBRARIES.indexOf(other) >= place))
    throw new Error(`libs/${library} may use only the libraries above it in USES.`);
}

/** Packages, and the one place that imports each. */
const JOB_QUEUE = 'relay/src/jobs/graphile.ts';
const OWNERS = { 'graphile-worker': JOB_QUEUE, '@nestjs/': 'nest', kysely: 'store' };

const DOORS = Object.keys(
  JSON.parse(readFileSync(new URL('package.json', import.meta.url))).imports,
);

const ban = (regex, message) => ({ regex, message });

const byPath = ban(
  `^\\.\\./.*(\\b(apps|libs|test)/|\\b(${LIBRARIES.join('|')})/src/)`,
  'Enter another library through one of the "imports" of package.json.',
);

function doorsOf(libraries) {
  const open = DOORS.filter((door) => libraries.includes(door.slice(1).split('/')[0]));
  return ban(
    `^(?!(${open.join('|')})$)#`,
    `From here, these can be imported: ${open.join(', ') || 'none'}.`,
  );
}

function packagesBut(library) {
  return Object.entries(OWNERS)
    .filter(([, owner]) => owner !== library)
    .map(([name, owner]) => ban(`^${name}`, `Only libs/${owner} imports ${name}.`));
}

const OUTBOX_SQL = [
  // A statement that names a table or function by the schema.
  'TemplateLiteral[quasis.0.value.raw=/^\\s*(select|insert|update|delete|with)\\b/] > TemplateElement[value.raw=/^"?\\.\\w/]',
  'TemplateElement[value.raw=/@schema@/]',
  'Literal[value=/@schema@/]',
  // A session's way to call one of its functions by name.
  ...['name', 'property.name'].map(
    (name) =>
      `MemberExpression[object.${name}=/^(outbox|work|control|trx)$/][property.name=/^(call|value|run)$/]`,
  ),
].map((selector) => ({ selector, message: 'SQL on the outbox belongs in libs/store.' }));

/** no-restricted-imports does not look at import(), so the same patterns go to a selector. */
function restrict(files, patterns, syntax = []) {
  const dynamic = patterns.map(({ regex, message }) => ({
    selector: `ImportExpression[source.value=/${regex.replaceAll('/', '\\u002F')}/]`,
    message,
  }));
  return {
    files,
    ignores: ['**/*.test.ts'],
    rules: {
      'no-restricted-imports': ['error', { patterns }],
      'no-restricted-syntax': ['error', ...dynamic, ...syntax],
    },
  };
}

export default defineConfig(
  { ignores: ['dist', '.ferrybox', '.tools', 'test/libraries/generated'] },
  js.configs.recommended,
  {
    files: ['**/*.{js,mjs}'],
    languageOptions: { globals: { process: 'readonly', console: 'readonly', URL: 'readonly' } },
  },
  {
    files: ['{apps,libs}/**/*.{ts,tsx}'],
    ignores: ['**/*.test.ts'],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: { parserOptions: { project: 'tsconfig.build.json' } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-extraneous-class': ['error', { allowWithDecorator: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/no-confusing-void-expression': [
        'error',
        { ignoreArrowShorthand: true, ignoreVoidReturningFunctions: true },
      ],
      // Nest declares its options as classes, and takes them as literals.
      '@typescript-eslint/no-unsafe-class-instance-assignment': 'off',
    },
  },
  {
    files: ['apps/console/**/*.{ts,tsx}'],
    ignores: ['**/*.test.ts'],
    languageOptions: { parserOptions: { project: 'apps/console/tsconfig.json' } },
  },
  {
    files: ['test/**/*.ts', '**/*.test.ts'],
    extends: [tseslint.configs.recommended],
    rules: { '@typescript-eslint/no-explicit-any': 'off' },
  },
  ...LIBRARIES.map((library) =>
    restrict(
      [`libs/${library}/**`],
      [
        doorsOf(USES[library]),
        byPath,
        ban('^ferrybox(/|$)', 'That is how users import it.'),
        ...packagesBut(library),
      ],
      library === 'store' ? [] : OUTBOX_SQL,
    ),
  ),
  restrict(
    [`libs/${JOB_QUEUE}`],
    [doorsOf(USES.relay), byPath, ...packagesBut(JOB_QUEUE)],
    OUTBOX_SQL,
  ),
  // The one statement outside the store, so that a process which only writes need not load it.
  restrict(['libs/core/src/writer/outbox.ts'], [doorsOf([]), byPath, ...packagesBut('core')]),
  restrict(['apps/cli/**'], [doorsOf(LIBRARIES), byPath, ...packagesBut()], OUTBOX_SQL),
  restrict(
    ['apps/example/**'],
    [doorsOf([]), byPath, ban('^graphile-worker', 'It is the relay that runs jobs.')],
  ),
  // It starts the others, and is no example of how to use the package.
  restrict(['apps/example/dev/**'], [doorsOf(['core']), byPath]),
  restrict(
    ['apps/console/**'],
    [
      byPath,
      ban(
        '^(?!\\.|preact(/hooks)?$|#store/reports$|#admin/near$)',
        'The console runs in a browser.',
      ),
    ],
  ),
);
