import { hasMethod } from '../../is-a.js';
import { type Layer, notInTransaction } from './layer.js';

/** The `TransactionHost` of `@nestjs-cls/transactional`. It is a transaction inside `@Transactional()`. */
export interface TransactionHost {
  readonly tx: unknown;
  isTransactionActive(): boolean;
}

interface Host extends TransactionHost {
  readonly cls: { run<T>(options: { ifNested: 'inherit' }, work: () => T): T };
  setTxInstance(tx: unknown): void;
}

/** A host holds the objects of another layer, which `layerOf` finds. */
export function hostOver(layerOf: (given: unknown) => Layer): Layer<Host, Host> {
  const holding = <T>(host: Host, tx: unknown, work: () => T): T =>
    host.cls.run({ ifNested: 'inherit' }, () => {
      host.setTxInstance(tx);
      return work();
    });
  const rootOf = (host: Host): unknown => holding(host, undefined, () => host.tx);

  return {
    owns: (given) => hasMethod(given, 'isTransactionActive'),
    opens: (host) => hasMethod(host, 'setTxInstance') && layerOf(rootOf(host)).opens(rootOf(host)),

    // Not by withTransaction(), whose options differ with each adapter, and which guards no late statement.
    open(host, work, opening) {
      const root = rootOf(host);
      return layerOf(root).open(root, (tx) => holding(host, tx, () => work(tx as Host)), opening);
    },

    join(host) {
      if (host.isTransactionActive()) return layerOf(host.tx).join(host.tx);
      throw notInTransaction(
        'a TransactionHost with no active transaction',
        'Mark the method @Transactional(), or call it inside withTransaction()',
      );
    },
  };
}
