import { quote } from '#core';
import { Outage } from '#core/sink';

const RIGHTS = 'Grant its user the commands and keys that the sink needs';
const DENIED = /^NOPERM |^ERR (The user executing the script|ACL failure)/;

// The first match counts.
const OUTAGES: readonly (readonly [reply: RegExp, meaning: string])[] = [
  [/^OOM /, 'Redis is full. Free some memory, or raise maxmemory'],
  [/^MISCONF /, 'Redis cannot write to its disk. See its log'],
  [/^(READONLY|MASTERDOWN) /, 'This Redis is a replica. The url must lead to the primary'],
  [/^NOREPLICAS /, 'Redis has fewer replicas than min-replicas-to-write asks for'],
  [/^(LOADING|BUSY|TRYAGAIN|CLUSTERDOWN) /, 'Redis takes no writes for now'],
  [
    /^(NOAUTH|WRONGPASS) |^ERR Protocol error: unauthenticated/,
    'Redis wants a password. Put it in the url',
  ],
  [DENIED, `Redis denied the call. ${RIGHTS}`],
  [
    /^(MOVED|ASK|CROSSSLOT) /,
    'This Redis is part of a cluster. The names need one hash tag, and the url must lead to the primary of its slot',
  ],
  [
    /^ERR (unknown command|Error compiling script)/,
    'The sink needs a Redis server of version 7 or later, with EVAL',
  ],
];

const DENIED_KEY = /^NOPERM .*permissions to access/;

/** Redis starts each error with a code in capitals. Not every node-redis lets a module import its class. */
function isReply(error: unknown): error is Error {
  return /^[A-Z]{3,} /.test((Object(error) as Partial<Error>).message ?? '');
}

/**
 * Tells a Redis that takes no event from an error that may be about one. A lost connection is no
 * outage: Redis also hangs up on a batch that is too big, and if it is gone the next call says so.
 */
export function classify(cause: unknown, oneKey: boolean): unknown {
  if (!isReply(cause)) {
    return new Error('The connection to Redis ended before it answered', { cause });
  }
  if (!oneKey && DENIED_KEY.test(cause.message)) {
    return new Error(`Redis denied a key. ${RIGHTS}`, { cause });
  }
  const [, meaning] = OUTAGES.find(([reply]) => reply.test(cause.message)) ?? [];
  return meaning ? new Outage(meaning, { cause }) : cause;
}

/** Whether an error of `classify` says that the user lacks a right. */
export function isDenied(error: unknown): boolean {
  const { cause } = error as Error;
  return isReply(cause) && DENIED.test(cause.message);
}

interface Mismatch {
  readonly key: string;
  readonly found: string;
  readonly wanted: string;
  readonly stopsAll: boolean;
}

/** Never a refusal: the event is sound, and arrives once the key is out of its way. */
export function wrongType({ key, found, wanted, stopsAll }: Mismatch): Error {
  const message = `The Redis key ${quote(key)} holds a ${found}, where a ${wanted} is needed. Rename or delete it.`;
  return stopsAll ? new Outage(message) : new Error(message);
}
