import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { readPage } from '../support/docs.js';
import { ROOT } from '../support/processes.js';

const PAGE = readPage('docs/operating/troubleshooting.md');

/** The text of each source file, without its comments. */
const sourcesIn = (...folders) =>
  folders
    .flatMap((folder) =>
      readdirSync(join(ROOT, folder), { recursive: true }).map((name) => `${folder}/${name}`),
    )
    .filter((path) => /(?<!\.test)\.(ts|sql)$/.test(path))
    .map((path) => readPage(path).replace(/^\s*(\/\/|\/?\*|--).*/gm, ''));

const SOURCES = sourcesIn('libs', 'apps/cli', 'db/functions');

// What a message fills in: a count with its noun and verb, a quoted name, what the page leaves out, or the clause after "which".
const VALUE = /\d+(?: deliveries)?(?: are)?|"[^"]*"|\.\.\.|(?<=which) /;

const missingFrom = (sources, quotes) =>
  quotes.filter((quote) => {
    const parts = quote.split(VALUE).map((part) => part.trim());
    return !sources.some((source) => parts.every((part) => source.includes(part)));
  });

const headingsUnder = (title) =>
  PAGE.split(/^## /m)
    .find((section) => section.startsWith(title))
    .match(/(?<=^### ).*/gm);

// These headings describe a message. Every other one quotes it.
const DESCRIPTIONS = [
  'stuck: Some deliveries failed, and others are held',
  'stuck: Some deliveries are being retried',
  'Schema "outbox" is at an older version',
  'An environment variable is not set',
  'A sink needs a package which is not installed',
  'Permission denied, or the database role may not append',
];
const isQuote = (heading) => !DESCRIPTIONS.includes(heading);

test('each reason that troubleshooting.md has as a heading is one that the status gives', () => {
  const reasons = headingsUnder('What status says')
    .filter(isQuote)
    .flatMap((heading) => /^[a-z]+: (.*)/.exec(heading)?.[1] ?? []);
  expect(reasons.length).toBeGreaterThan(10);
  expect(missingFrom(sourcesIn('db/functions'), reasons)).toEqual([]);
});

test('each error at start that it has as a heading is in the source', () => {
  const errors = headingsUnder('Errors at start')
    .filter(isQuote)
    .map((heading) => /^The relay logs "(.*)"$/.exec(heading)?.[1] ?? heading);
  expect(errors.length).toBeGreaterThan(4);
  expect(missingFrom(SOURCES, errors)).toEqual([]);
});

test('each message that its text quotes is in the source', () => {
  const quotes = PAGE.replace(/^```[^]*?^```/gm, '')
    .replace(/PostgreSQL says .*/g, '')
    .match(/`[^`]+`/g)
    .map((span) => span.slice(1, -1))
    .filter((span) => span.split(' ').length > 2 && !span.startsWith('ferrybox '));
  expect(quotes.length).toBeGreaterThan(8);
  expect(missingFrom(SOURCES, quotes)).toEqual([]);
});
