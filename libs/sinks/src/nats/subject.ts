import { type Naming, percentEncode } from '../routing/naming.js';

// All but printable ASCII; the escape, the wildcards, and two characters that the server quotes in
// its errors, where the client then misses them; and a dot that would leave a token empty.
const NOT_PLAIN = /[^!-~]|[%*>"\\]|^\.|(?<=\.)\.|\.$/gu;
const NOT_ONE_TOKEN = /[^!-~]|[%*>"\\.]/gu;
// The server ends a connection for a line of over 4,096 bytes, which also holds the prefix and the inbox.
const MOST_BYTES = 2500;

export const LITERAL_SUBJECT = /^[^\s.*>"\\\p{C}]+(\.[^\s.*>"\\\p{C}]+)*$/u;

/** One literal subject for each type. `decodeURIComponent` gives the type back. */
export function subjectOf(prefix: string, type: string): string {
  return `${prefix}.${percentEncode(type, NOT_PLAIN)}`;
}

/** What follows the prefix. */
export const SUBJECT: Naming = {
  option: 'subject',
  rule: `at most ${MOST_BYTES} bytes, with no space, quote, wildcard or empty token`,
  allows: (name) => Buffer.byteLength(name) <= MOST_BYTES && LITERAL_SUBJECT.test(name),
  escape: (value, dotted) => percentEncode(value, dotted ? NOT_PLAIN : NOT_ONE_TOKEN),
};
