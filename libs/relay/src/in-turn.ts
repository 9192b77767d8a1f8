const lines = new WeakMap<object, Promise<unknown>>();

/** Runs `work` once all that joined the same line before it has ended. */
export function inTurn<T>(line: object, work: () => Promise<T>): Promise<T> {
  const turn = (lines.get(line) ?? Promise.resolve()).then(work);
  lines.set(
    line,
    turn.catch(() => undefined),
  );
  return turn;
}
