import type { ConnectionOptions } from 'mysql2';
import { formatPath, type Path } from '#core';
import {
  bareUrl,
  type DatabaseUrl,
  invalidConfig,
  POOL_PARAMETERS,
  unknownParameter,
} from '#core/config';
import { MYSQL_RESERVED } from './options.js';
import { isTlsParameter, tlsOf } from './tls.js';

/** The options of mysql2 that a URL can set. */
const PASSED_ON = [
  'allowPublicKeyRetrieval',
  'compress',
  'connectAttributes',
  'dateStrings',
  'decimalNumbers',
  'disableEval',
  'enableCleartextPlugin',
  'enableKeepAlive',
  'insecureAuth',
  'keepAliveInitialDelay',
  'localAddress',
  'maxPreparedStatements',
  'password2',
  'password3',
  'serverPublicKey',
  'socketPath',
  'timezone',
];

const NOT_NEEDED = [
  ...MYSQL_RESERVED,
  ...POOL_PARAMETERS,
  ...['connectionLimit', 'idleTimeout', 'maxIdle', 'queueLimit', 'waitForConnections'],
];

export interface SessionOptions {
  readonly address: DatabaseUrl;
  readonly options: ConnectionOptions;
}

/** What to connect with. It refuses a parameter that mysql2 would drop, as that may ask for TLS. */
export function connectionOptions(
  address: DatabaseUrl,
  { ssl: option, ...client }: Readonly<Record<string, unknown>>,
  path: Path,
): SessionOptions {
  const url = new URL(bareUrl(address));
  const all = [...url.searchParams];
  const refuse = (problem: string): Error => invalidConfig(`${formatPath(path)}: ${problem}`);
  for (const [name] of all) {
    if (PASSED_ON.includes(name)) continue;
    if (!NOT_NEEDED.includes(name) && !isTlsParameter(name))
      throw refuse(unknownParameter(name, 'ssl-mode=VERIFY_IDENTITY'));
    url.searchParams.delete(name);
  }
  try {
    const ssl = tlsOf(
      all.filter(([name]) => isTlsParameter(name)),
      option,
    );
    return { address, options: { ...client, uri: url.href, ...(ssl && { ssl }) } };
  } catch (error) {
    throw refuse((error as Error).message);
  }
}
