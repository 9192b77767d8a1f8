import { existsSync, readFileSync, realpathSync, type Stats, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { extname } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { FerryboxOptions } from 'ferrybox/relay';
import { describeError } from '#core';
import { type DatabaseUrl, invalidConfig, parseConfig, sourceUrl } from '#core/config';
import { decoderFor } from '#core/text';

const EXTENSIONS = ['.ts', '.js', '.mjs', '.cjs', '.json'];
const MAX_BYTES = 1024 * 1024;

export interface Exports {
  readonly default?: unknown;
  readonly __esModule?: unknown;
}

export interface ConfigFlags {
  readonly config?: string;
  readonly outbox?: string;
}

/** The file that `--config` or `FERRYBOX_CONFIG` names, or else the one of `defaultFiles()`, if there is one. */
export async function loadConfig({
  config,
  outbox,
}: ConfigFlags): Promise<FerryboxOptions | undefined> {
  const options = await readConfig(config);
  return outbox === undefined ? options : { ...options, outbox };
}

async function readConfig(given: string | undefined): Promise<FerryboxOptions | undefined> {
  const file = given ?? (process.env.FERRYBOX_CONFIG || findDefault());
  if (file === undefined) return undefined;

  const { size } = statOf(file, given ? '--config' : 'FERRYBOX_CONFIG');
  if (!EXTENSIONS.includes(extensionOf(file))) {
    throw invalidConfig(`"${file}" must end in ${EXTENSIONS.join(', ')}`);
  }
  if (size > MAX_BYTES) {
    throw invalidConfig(`"${file}" is over the limit of ${MAX_BYTES} bytes. Check --config`);
  }

  const options =
    extensionOf(file) === '.json'
      ? readJson(file)
      : await built((await importFile(file)).default, file);
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw invalidConfig(
      `"${file}" must hold an object of options, as its default export if it is code`,
    );
  }
  return options;
}

/** Builds the options, if the file has what `forRootAsync()` takes. */
async function built(given: unknown, file: string): Promise<unknown> {
  if (!['useFactory', 'useClass', 'useExisting'].some((name) => name in Object(given)))
    return given;
  try {
    const { resolveAsyncConfig } = await import('#nest/async-config');
    return await resolveAsyncConfig(given as object);
  } catch (error) {
    const reason = describeError(error);
    throw invalidConfig(
      reason.includes("can't resolve dependencies")
        ? `"${file}" injects something that its imports do not provide. A command starts only those, so list global modules such as ConfigModule.forRoot() there too. ${reason.split(' Potential')[0]?.replace(/\.\s*$/, '') ?? ''}`
        : `the options of "${file}" could not be built: ${reason}`,
    );
  }
}

/** Where that configuration says that the outbox is. */
export async function outboxOf(
  flags: ConfigFlags,
): Promise<{ database: DatabaseUrl; schema: string }> {
  const config = parseConfig((await loadConfig(flags)) ?? {});
  return { database: sourceUrl(config), schema: config.schema };
}

/** All that the module exports which an option names. */
export async function loadExports(file: string, option: string): Promise<Exports> {
  statOf(file, option);
  return importFile(file);
}

function statOf(file: string, option: string): Stats {
  const stats = statSync(file, { throwIfNoEntry: false });
  if (stats?.isFile()) return stats;
  throw invalidConfig(`there is no file "${file}". Check ${option}`);
}

function extensionOf(file: string): string {
  return extname(file).toLowerCase();
}

/** `ferrybox.config.*` in the working directory, or else in `src/`, where a Nest project has to keep it. */
export function defaultFiles(): string[] {
  const filesIn = (folder: string): string[] =>
    EXTENSIONS.map((extension) => `${folder}ferrybox.config${extension}`).filter(existsSync);
  const here = filesIn('');
  return here.length > 0 ? here : filesIn('src/');
}

function findDefault(): string | undefined {
  const found = defaultFiles();
  if (found.length > 1)
    throw invalidConfig(`found ${found.join(' and ')}. Choose one with --config`);
  return found[0];
}

function readJson(file: string): unknown {
  const text = decode(file);
  if (text.trim() === '') throw invalidConfig(`"${file}" is empty. Put an object of options in it`);
  try {
    return JSON.parse(text);
  } catch (error) {
    // The parser's own message quotes the text around the fault, which may be a secret.
    const position = /position (\d+)/.exec((error as Error).message)?.[1];
    const lines = text.slice(0, Number(position)).split(/\r\n|\r|\n/);
    const where = position
      ? ` at line ${lines.length}, column ${(lines.at(-1)?.length ?? 0) + 1}`
      : '';
    throw invalidConfig(
      `"${file}" is not valid JSON${where}. Look for a comment, a stray comma, or a missing quote or bracket`,
    );
  }
}

function decode(file: string): string {
  const bytes = readFileSync(file);
  try {
    return decoderFor(bytes).decode(bytes);
  } catch {
    throw invalidConfig(`"${file}" is not in UTF-8. Save it with that encoding`);
  }
}

/** Of a module that was compiled to CommonJS, Node gives all of `exports` as the default export. */
async function importFile(file: string): Promise<Exports> {
  const loaded = await importAsItIs(file).catch((error: unknown) => {
    throw invalidConfig(`"${file}" could not be loaded: ${describeError(error)}`);
  });
  const inner = Object(loaded.default) as Exports;
  return inner.__esModule ? { ...loaded, ...inner, default: inner.default } : loaded;
}

/** How often each file has been loaded. */
const loads = new Map<string, number>();

/** A file that was loaded before is run again, without what it imports. */
async function importAsItIs(file: string): Promise<Exports> {
  const url = pathToFileURL(file).href;
  const times = loads.get(url) ?? 0;
  loads.set(url, times + 1);
  if (times > 0) Reflect.deleteProperty(createRequire(url).cache, realpathSync(file));
  if (extensionOf(file) !== '.ts')
    return import(times > 0 ? `${url}?${times}` : url) as Promise<object>;
  const { createJiti } = await import('jiti');
  return createJiti(import.meta.url, { fsCache: false, interopDefault: false }).import(url);
}
