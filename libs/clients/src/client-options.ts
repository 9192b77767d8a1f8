import { z } from 'zod';
import { formatPath, type Path, quote } from '#core';
import { invalidConfig, resolveSetting, type SettingRule } from '#core/config';
import { isPlainObject } from '#core/json';

/** Passed to the client library as they are, TLS included. `{ "env": "NAME" }` works at any depth. */
export const clientOptions = z.record(z.string(), z.unknown()).default({});

/** The same, without the options that the sink has to set itself. `remedyFor` knows those. */
export function clientOptionsBut(
  remedyFor: (name: string) => string | undefined,
): typeof clientOptions {
  return clientOptions.superRefine((client, context) => {
    for (const name of Object.keys(client)) {
      const remedy = remedyFor(name);
      if (remedy)
        context.addIssue({ code: 'custom', path: [name], message: `cannot be set. ${remedy}` });
    }
  });
}

/** Whether an option's name says that it is for TLS, in Node's spelling or a client's own. */
export function isTlsOption(name: string): boolean {
  return /ssl|tls|^((ca|cacert|cert|key)(file)?|pfx|crl|secure|verify|servername|secureContext|rejectUnauthorized|checkServerIdentity)$/i.test(
    name,
  );
}

/** For a connection in clear text. Clients ignore options for TLS there, so one that is set stops the start. */
export function refuseIdleTls(options: object, path: Path, remedy: string): void {
  for (const [name, value] of Object.entries(options)) {
    if (!isTlsOption(name) || /^(undefined|null|false|0|)$/.test(String(value))) continue;
    throw invalidConfig(
      `${formatPath(path)}: ${quote(name)} is for TLS, which is not turned on. ${remedy}`,
    );
  }
}

const ANY_TEXT: SettingRule = { test: () => true, wanted: 'the value of that option' };
const SECRET_NAME = /pass|secret|token|key$|key\.pem$/i;
/** A shorter one would also blank out ordinary words. */
export const SHORTEST_SECRET = 6;

/** The options with their environment variables read, and the values to keep out of errors. */
export function resolveClientOptions(
  given: Readonly<Record<string, unknown>>,
  path: Path,
): { options: Record<string, unknown>; secrets: string[] } {
  const secrets: string[] = [];

  function resolve(value: unknown, at: Path): unknown {
    if (Array.isArray(value)) return value.map((item, index) => resolve(item, [...at, index]));
    if (typeof value === 'string') {
      if (SECRET_NAME.test(String(at.at(-1))) && value.length >= SHORTEST_SECRET)
        secrets.push(value);
      return value;
    }
    if (!isPlainObject(value)) return value;
    const entries = Object.entries(value as object) as [string, unknown][];
    const [name, env] = entries[0] ?? [];
    if (entries.length === 1 && name === 'env' && typeof env === 'string') {
      return resolve(resolveSetting({ env }, ANY_TEXT, at), at);
    }
    return Object.fromEntries(entries.map(([key, item]) => [key, resolve(item, [...at, key])]));
  }

  return { options: resolve(given, path) as Record<string, unknown>, secrets };
}
