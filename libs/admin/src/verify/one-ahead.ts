/** Has the next item fetched while the caller works on this one. */
export async function* oneAhead<T>(items: AsyncIterator<T>): AsyncGenerator<T> {
  let next = items.next();
  try {
    for (let item = await next; !item.done; item = await next) {
      next = items.next();
      // It is awaited later, and must not count as unhandled meanwhile.
      next.catch(() => undefined);
      yield item.value;
    }
  } finally {
    await next.catch(() => undefined);
  }
}
