import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

const ban = (regex, message) => ({ regex, message });

const graphile = ban('^graphile-worker', 'Only libs/relay imports graphile-worker.');
const nestjs = ban('^@nestjs/', 'Only libs/nest and the apps import @nestjs/*.');
const ownName = ban(
  '^ferrybox(/|$)',
  'A library imports another by its name in package.json, such as #core/*.',
);
const sideways = ban(
  '^\\.\\./.*(\\b(apps|libs|test)/|\\b(core|relay|admin|sinks|inbox|migration|contracts|testing|nest)/src/)',
  'Imports go one way: apps, nest, relay, admin, sinks, core. Use the names in package.json.',
);
const upwards = (libs) =>
  ban(`^#(${libs})/`, 'Imports go one way: apps, nest, relay, admin, sinks, core.');
const oneSink = ban('^#sinks/(?!registry)', 'Nothing but the registry names a sink.');
const internals = ban('^#', "The example uses the package's public entry points, as users do.");
const serverCode = ban(
  '^(?!\\.|preact(/hooks)?$|#admin/(reports|near)\\.js$)',
  'The console runs in a browser. It imports only Preact and what its tsconfig.json names.',
);

/** no-restricted-imports does not look at import(), so the same patterns go to a selector. */
function imports(files, ...patterns) {
  const dynamic = patterns.map(({ regex, message }) => ({
    selector: `ImportExpression[source.value=/${regex.replaceAll('/', '\\u002F')}/]`,
    message,
  }));
  return {
    files,
    ignores: ['**/*.test.ts'],
    rules: {
      'no-restricted-imports': ['error', { patterns }],
      'no-restricted-syntax': ['error', ...dynamic],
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
  imports(
    ['libs/{core,inbox,contracts}/**'],
    graphile,
    nestjs,
    ownName,
    sideways,
    upwards('relay|admin|sinks|inbox|migration|contracts'),
  ),
  imports(
    ['libs/sinks/**'],
    graphile,
    nestjs,
    ownName,
    sideways,
    upwards('relay|admin|inbox|migration'),
  ),
  imports(
    ['libs/consumers/**'],
    graphile,
    nestjs,
    ownName,
    sideways,
    upwards('relay|admin|migration'),
  ),
  imports(['libs/migration/**'], graphile, nestjs, ownName, sideways, upwards('relay|admin|inbox')),
  imports(
    ['libs/admin/**'],
    graphile,
    nestjs,
    ownName,
    sideways,
    oneSink,
    upwards('relay|inbox|migration'),
  ),
  imports(['libs/relay/**'], nestjs, ownName, sideways, oneSink),
  imports(
    ['libs/testing/**'],
    graphile,
    nestjs,
    ownName,
    sideways,
    upwards('admin|sinks|inbox|migration|contracts'),
  ),
  imports(['libs/nest/**'], graphile, ownName, sideways, oneSink),
  imports(['apps/**'], graphile, sideways),
  imports(['apps/{api,worker,shared,monolith,mover}/**'], graphile, sideways, internals),
  imports(['apps/console/**'], sideways, serverCode),
);
