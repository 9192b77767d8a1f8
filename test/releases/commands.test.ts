import { cli, folder } from '../support/processes.js';
import { expectKept } from './kept.js';

const INTRODUCTION = `# Command reference

This page shows what \`--help\` prints for each command. [Admin commands](admin.md) explains the filters, roles and exit codes that the commands share.
The [glossary](glossary.md) explains words such as "owed", "seq" and "mirror".
`;

const fenced = (text) => `\`\`\`text\n${text}\`\`\`\n`;

test('every command is in the reference, with examples that use only its options', async () => {
  const options = { cwd: folder(), env: { DATABASE_URL: 'postgres://127.0.0.1:1/none' } };
  const help = async (...args) => (await cli([...args, '--help'], options).exited).stdout;
  const names = [...(await help()).matchAll(/^ {2}([a-z]+) /gm)].map(([, name]) => name);
  expect(names).toEqual(
    expect.arrayContaining(
      'status events redrive send skip pause resume destinations prune erase export load restored doctor verify'.split(
        ' ',
      ),
    ),
  );
  const commands = names.filter((name) => name !== 'help').map((name) => [name]);
  const page = [`${INTRODUCTION}\n${fenced(await help())}`];
  for (const [index, command] of commands.entries()) {
    const text = await help(...command);
    page.push(`## ${command.join(' ')}\n\n${fenced(text)}`);
    const [usage, examples = ''] = text.split('Examples:\n');
    const start = `ferrybox ${command.join(' ')}`;
    expect(examples).toContain(start);
    const inner = [...(usage.split('Commands:')[1] ?? '').matchAll(/^ {2}(?!help)([a-z]+) /gm)];
    commands.splice(index + 1, 0, ...inner.map(([, name]) => [...command, name]));
    if (inner.length > 0) continue;
    const own = examples.split(/[\n|]/).filter((part) => part.includes(start));
    for (const flag of own.join(' ').match(/ --?[a-z][a-z-]*/g) ?? [])
      expect(usage).toMatch(new RegExp(`${flag}\\b`));
  }
  expect(commands).toContainEqual(['capture', 'add']);
  expectKept('docs/reference/commands.md', page.join('\n'));
}, 120_000);
