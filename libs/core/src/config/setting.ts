import { unescape } from 'node:querystring';
import { z } from 'zod';
import { FerryboxError } from '../errors.js';
import { hasMethod } from '../is-a.js';
import type { Logger } from '../logger.js';
import { formatIssues, formatPath, type Path, quote } from '../path.js';
import {
  bareUrl,
  type CredentialsProvider,
  type DatabaseSetting,
  type DatabaseUrl,
} from './database-url.js';
import { postgresUrlProblem } from './url-parameters.js';

/** A URL or secret, or the name of the environment variable that holds it. */
export type Setting = string | { readonly env: string };

/** What a user passes for these fields. Declared this way, an editor shows each one's comment. */
export type OptionsOf<Fields extends z.ZodRawShape> = z.input<z.ZodObject<Fields, z.core.$strict>>;

export interface SettingRule {
  readonly test: (value: string) => boolean;
  /** Says what is wanted. It never repeats the value, which may be a secret. */
  readonly wanted: string;
  /** What else is wrong with a value that passes the test, if anything. It never repeats a secret. */
  readonly problem?: (value: string) => string | undefined;
}

/** For a URL whose credentials may come from a function. */
export interface DatabaseRule extends SettingRule {
  readonly logsIn: true;
}

export const POSTGRES_URL: DatabaseRule = {
  logsIn: true,
  // The host may be empty, for a Unix socket.
  test: (url) => /^postgres(ql)?:\/\//.test(url) && URL.canParse(url.replace('@/', '@host/')),
  wanted: 'a URL such as postgres://user:password@host:5432/database',
  problem: postgresUrlProblem,
};

export function setting(rule: DatabaseRule): z.ZodType<DatabaseSetting, DatabaseSetting>;
export function setting(rule: SettingRule): z.ZodType<Setting, Setting>;
export function setting(rule: SettingRule): z.ZodType<DatabaseSetting, DatabaseSetting> {
  const message = `must be ${rule.wanted}, or { "env": "NAME" }`;
  const forms = [z.string().refine(rule.test, message), z.strictObject({ env: z.string().min(1) })];
  const url = z.union(forms, message);
  if (!('logsIn' in rule)) return url;
  const credentials = z.custom<CredentialsProvider>((value) => typeof value === 'function');
  return z.union([...forms, z.strictObject({ url, credentials })], {
    error: ({ input }) =>
      'credentials' in Object(input) || 'url' in Object(input)
        ? `must be { url, credentials }, where credentials is a function and url ${message}`
        : message,
  });
}

/** Reads a setting when it is needed, so a process needs only the variables that it uses. */
export function resolveSetting(value: Setting, rule: SettingRule, path: Path): string;
export function resolveSetting(value: DatabaseSetting, rule: DatabaseRule, path: Path): DatabaseUrl;
export function resolveSetting(value: DatabaseSetting, rule: SettingRule, path: Path): DatabaseUrl {
  if (typeof value !== 'string' && 'credentials' in value)
    return { ...value, url: resolveSetting(value.url, rule, [...path, 'url']) };
  const found = readSetting(value, rule, path);
  const problem = rule.problem?.(found);
  if (problem) throw invalidConfig(`${formatPath(path)}: ${problem}`);
  return found;
}

function readSetting(value: Setting, rule: SettingRule, path: Path): string {
  if (typeof value === 'string') return value;
  const found = process.env[value.env];
  if (found && rule.test(found)) return found;
  const state = found ? 'holds something else' : 'is not set';
  throw invalidConfig(
    `${formatPath(path)} reads the environment variable ${quote(value.env)}, which ${state}. Set it to ${rule.wanted}`,
  );
}

export function invalidConfig(problem: string): FerryboxError {
  return new FerryboxError('invalid_config', `Invalid configuration: ${problem}.`);
}

/** Parses options, and names the known ones when it meets one that is not. */
export function parseOptions<Schema extends z.ZodType>(
  schema: Schema,
  input: unknown,
  path: Path,
  alsoKnown: readonly string[] = [],
): z.output<Schema> {
  const result = schema.safeParse(input, {
    error: (issue) => {
      if (issue.code !== 'unrecognized_keys') return undefined;
      const known = Object.keys((issue.inst as { shape?: object } | undefined)?.shape ?? {});
      if (issue.path?.length === 0 || !issue.path) known.push(...alsoKnown);
      const unknown = issue.keys.slice(0, 5).map(quote).join(', ');
      return `unknown option ${unknown}. The options are ${known.join(', ')}`;
    },
  });
  if (result.success) return result.data;
  throw invalidConfig(formatIssues(result.error.issues, path));
}

/** The parts of a URL that can be secrets, in each form in which an error might repeat them. */
export function secretsIn(given: DatabaseUrl): string[] {
  const address = bareUrl(given);
  if (!URL.canParse(address)) return [];
  const { protocol, username, password, pathname, searchParams } = new URL(address);
  const tokens = protocol.startsWith('http')
    ? [username, ...pathname.split('/'), ...searchParams.values()]
    : [];
  // A short one would also blank out ordinary words, and describeError() strips it from URLs anyway.
  return [
    ...(password.length < 10 ? [] : [password]),
    ...tokens.filter((part) => part.length >= 12),
  ].flatMap((part) => [part, unescape(part), encodeURIComponent(part)]);
}

export const loggerOption = z.custom<Logger>(
  (value) => ['debug', 'info', 'warn', 'error'].every((level) => hasMethod(value, level)),
  'must have the methods debug, info, warn and error',
);
