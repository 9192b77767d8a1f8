import { quote } from '../path.js';

/** For the pool of another client that shares the URL, such as Prisma. Ferrybox sizes and times its own. */
export const POOL_PARAMETERS: readonly string[] = [
  'connect_timeout',
  'connection_limit',
  'max_connection_lifetime',
  'max_idle_connection_lifetime',
  'pool_timeout',
  'socket_timeout',
  'statement_cache_size',
];

const READ_BY_PG = [
  ...['host', 'port', 'user', 'password', 'options', 'client_encoding'],
  ...['application_name', 'fallback_application_name'],
  ...['statement_timeout', 'lock_timeout', 'idle_in_transaction_session_timeout', 'query_timeout'],
  ...['ssl', 'sslmode', 'sslcert', 'sslkey', 'sslrootcert', 'sslnegotiation', 'uselibpqcompat'],
];

/** Hosting services and ORMs put these in the URLs that they hand out. */
const NOT_NEEDED = [
  ...POOL_PARAMETERS,
  ...['schema', 'pgbouncer', 'supa', 'target_session_attrs', 'gssencmode'],
  ...['keepalives', 'keepalives_idle', 'keepalives_interval', 'keepalives_count'],
];

/** These ask for TLS, which pg does not turn on for them. */
const NEED_TLS = ['sslaccept', 'channel_binding'];

const FOR_TLS = 'sslmode=verify-full';

export function unknownParameter(name: string, forTls: string): string {
  return `the parameter ${quote(name)} is unknown, and would have no effect. Remove it. For TLS, write ${forTls}`;
}

/** Why pg would not do what the parameters of a URL ask, if it would not. It drops those that it does not know. */
export function postgresUrlProblem(url: string): string | undefined {
  const parameters = new URLSearchParams(/\?([^#]*)/.exec(url)?.[1]);
  const known = [...READ_BY_PG, ...NOT_NEEDED, ...NEED_TLS];
  const unknown = [...parameters.keys()].find((name) => !known.includes(name));
  if (unknown !== undefined) return unknownParameter(unknown, FOR_TLS);

  const [ssl, mode] = ['ssl', 'sslmode'].map((name) => parameters.getAll(name).at(-1));
  const hasFiles = ['sslcert', 'sslkey', 'sslrootcert'].some((name) => parameters.get(name));
  if (!mode && !hasFiles && ssl !== undefined && !['true', '1', '0', 'no-verify'].includes(ssl))
    return `the parameter "ssl" has an unknown value. Write ${FOR_TLS} for TLS, or sslmode=disable for none`;

  const isOn = (value: string): boolean => !['0', 'false', 'disable', 'prefer'].includes(value);
  const hasTls = mode ? mode !== 'disable' : hasFiles || (ssl !== undefined && ssl !== '0');
  const asking = ['ssl', 'sslmode', ...NEED_TLS].find((name) => parameters.getAll(name).some(isOn));
  if (hasTls || !asking) return undefined;
  return `the parameter ${quote(asking)} asks for TLS, which this URL does not turn on. Write ${FOR_TLS}, and no other sslmode`;
}
