// All but printable ASCII; the escape, the wildcards, and two characters that the server quotes in
// its errors, where the client then misses them; and a dot that would leave a token empty.
const NOT_PLAIN = /[^!-~]|[%*>"\\]|^\.|(?<=\.)\.|\.$/gu;

/** One literal subject for each type. `decodeURIComponent` gives the type back. */
export function subjectOf(prefix: string, type: string): string {
  const escaped = type.replace(NOT_PLAIN, (character) =>
    Buffer.from(character).toString('hex').toUpperCase().replace(/../g, '%$&'),
  );
  return `${prefix}.${escaped}`;
}
