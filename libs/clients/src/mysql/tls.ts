import { readFileSync } from 'node:fs';
import mysql, { type SslOptions } from 'mysql2';
import { quote } from '#core';
import { isPlainObject } from '#core/json';

/** What one parameter asks for. False is no TLS. */
type Wish = SslOptions | false;

const CHECKED = { rejectUnauthorized: true, verifyIdentity: true };
const UNCHECKED = { rejectUnauthorized: false };

/** The values of every client's switch for TLS. Only one that says so leaves out a check. */
const MODES: Readonly<Record<string, Wish>> = {
  ...each(['false', '0', 'off', 'no', 'none', 'disable', 'disabled'], false),
  ...each(['true', '1', 'on', 'yes', 'prefer', 'preferred', 'require', 'required'], {}),
  ...each(['verifyidentity', 'verifyfull', 'strict'], CHECKED),
  verifyca: { rejectUnauthorized: true, verifyIdentity: false },
  ...each(['noverify', 'skipverify', 'trust', 'acceptinvalidcerts'], UNCHECKED),
};

/** The parameters, by their names in lower case and without `-` or `_`. Each gives nothing for a bad value. */
const PARAMETERS: Readonly<Record<string, (value: string) => Wish | undefined>> = {
  ssl: (value) => modeOf(value) ?? ownSpelling(value),
  ...each(['sslmode', 'sslaccept', 'tls', 'usessl', 'requiressl'], modeOf),
  ...each(
    ['sslverifycert', 'sslverifyservercert', 'verifyservercertificate'],
    check('rejectUnauthorized'),
  ),
  sslverifyidentity: check('verifyIdentity'),
  ...each(['sslca', 'sslrootcert', 'serversslcert'], (file: string) => ({
    ca: readFileSync(file),
  })),
  sslcert: (file) => ({ cert: readFileSync(file) }),
  sslkey: (file) => ({ key: readFileSync(file) }),
};

export function isTlsParameter(name: string): boolean {
  return Object.hasOwn(PARAMETERS, plain(name));
}

/**
 * mysql2's `ssl` for all that a URL's parameters and the option `client.ssl` ask for. mysql2 itself
 * knows one spelling, and checks no host name unless it is told to. Throws if they cannot all be met.
 */
export function tlsOf(
  parameters: readonly [string, string][],
  option: unknown,
): SslOptions | undefined {
  const wishes = parameters.map(([name, value]) => {
    const wish = PARAMETERS[plain(name)]?.(value);
    if (wish !== undefined) return wish;
    throw new Error(
      `the parameter ${quote(name)} has an unknown value. Write ssl-mode=VERIFY_IDENTITY for TLS, or ssl-mode=DISABLED for none`,
    );
  });
  if (option !== undefined) wishes.push(fromOption(option));

  const wanted = wishes.filter((wish) => wish !== false);
  if (wanted.length === 0) return undefined;
  const differ = (name: keyof typeof CHECKED): boolean =>
    [true, false].every((value) => wanted.some((wish) => wish[name] === value));
  if (wanted.length < wishes.length || differ('rejectUnauthorized') || differ('verifyIdentity'))
    throw new Error('its settings for TLS contradict each other. Keep only the one that you mean');

  const ssl = Object.assign({}, ...wanted) as SslOptions;
  // To Prisma, sslcert is the server's certificate.
  if (ssl.cert && !ssl.key) [ssl.ca, ssl.cert] = [ssl.ca ?? ssl.cert, undefined];
  if (!ssl.ca && ssl.verifyIdentity === false && ssl.rejectUnauthorized !== false) {
    throw new Error(
      'without a check of the host name, any public certificate would be trusted. Name your own authority with ssl-ca, or write ssl-mode=VERIFY_IDENTITY',
    );
  }
  return { ...ssl, verifyIdentity: ssl.verifyIdentity ?? true };
}

function fromOption(option: unknown): Wish {
  const wish = isPlainObject(option) ? (option as SslOptions) : PARAMETERS.ssl?.(String(option));
  if (wish !== undefined) return wish;
  throw new Error(
    'client.ssl has an unknown value. Set it to true, or to an object such as { "ca": "..." }',
  );
}

/** JSON, or the name of one of mysql2's bundles of certificates, such as "Amazon RDS". */
function ownSpelling(value: string): SslOptions | undefined {
  try {
    if (value.startsWith('{')) return JSON.parse(value) as SslOptions;
    const { ConnectionConfig } = mysql as unknown as {
      ConnectionConfig: { getSSLProfile(name: string): SslOptions };
    };
    return { ca: ConnectionConfig.getSSLProfile(value).ca };
  } catch {
    return undefined;
  }
}

function check(name: keyof typeof CHECKED): (value: string) => Wish | undefined {
  return (value) => {
    const mode = modeOf(value);
    return mode === undefined ? undefined : { [name]: mode !== false };
  };
}

function modeOf(value: string): Wish | undefined {
  return Object.hasOwn(MODES, plain(value)) ? MODES[plain(value)] : undefined;
}

function plain(word: string): string {
  return word.toLowerCase().replaceAll(/[-_]/g, '');
}

function each<T>(names: readonly string[], value: T): Record<string, T> {
  return Object.fromEntries(names.map((name) => [name, value]));
}
