import type { OwedKey } from '#store/delivering';

/**
 * The keys that were written in a transaction with one of `first`, or with one of those, and so on.
 * The source's constraints held after each transaction, so these are likely to fit without the rest.
 */
export function linkedTo(first: readonly OwedKey[], owed: readonly OwedKey[]): OwedKey[] {
  const written = new Map<string, OwedKey[]>();
  for (const key of owed) {
    for (const transaction of key.transactions) {
      const keys = written.get(transaction);
      if (keys) keys.push(key);
      else written.set(transaction, [key]);
    }
  }
  const linked = new Set(first);
  for (const { transactions } of linked) {
    for (const transaction of transactions) {
      for (const key of written.get(transaction) ?? []) linked.add(key);
      written.delete(transaction);
    }
  }
  return newestOf([...linked]);
}

/** Each key of each destination once. */
export function newestOf(keys: readonly OwedKey[]): OwedKey[] {
  const newest = new Map<string, OwedKey>();
  for (const key of keys) {
    const name = `${key.destination} ${key.keyId}`;
    if (BigInt(key.seq) > BigInt(newest.get(name)?.seq ?? 0)) newest.set(name, key);
  }
  return [...newest.values()];
}
