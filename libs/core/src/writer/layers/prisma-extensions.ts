// A query extension can take an operation out of the transaction that it was called in, as the usual recipe
// for row-level security does. Prisma has no public way to see that, so two of its own methods are wrapped.
import { AsyncLocalStorage } from 'node:async_hooks';
import { FerryboxError } from '../../errors.js';
import { hasMethod } from '../../is-a.js';

interface Operation {
  readonly model?: string;
  readonly action: string;
  readonly transaction?: { readonly kind: 'itx' | 'batch'; readonly id: string | number };
}

type Step = (this: unknown, operation: Operation) => Promise<unknown>;

/** The client from which the extended ones, and their transactions, inherit. */
interface Original {
  /** An operation as it was called, before the extensions. */
  _request: Step;
  /** An operation as it is sent, after them. */
  _executeRequest: Step;
}

interface Internals {
  readonly _originalClient?: Original;
  readonly _extensions?: { isEmpty?(): boolean };
}

const WRITES = /^(create|update|upsert|delete)/;

const guarded = new WeakSet<Original>();

export function movedOut(what: string): FerryboxError {
  return new FerryboxError(
    'invalid_config',
    `An extension of this Prisma client runs ${what} outside the transaction, as one that calls $transaction([...]) for each query does. Open the transaction on the client without that extension, and call set_config() inside it.`,
  );
}

/** From now on, an operation that leaves its transaction is refused before it is sent. */
export function guardExtensions(client: object): void {
  const { _originalClient: original, _extensions: extensions } = client as Internals;
  if (!original || guarded.has(original) || extensions?.isEmpty?.()) return;
  if (!hasMethod(original, '_request') || !hasMethod(original, '_executeRequest')) return;
  guarded.add(original);

  const { _request: request, _executeRequest: send } = original;
  const callers = new AsyncLocalStorage<readonly Operation[]>();
  // What an extension leaves running, such as a timer, keeps its context after the operation has ended.
  const underWay = new WeakSet<Operation>();

  original._request = function (operation) {
    if (operation.transaction?.kind !== 'itx') return request.call(this, operation);
    underWay.add(operation);
    return callers
      .run([...(callers.getStore() ?? []), operation], () => request.call(this, operation))
      .finally(() => underWay.delete(operation));
  };
  original._executeRequest = function (sent) {
    const left = callers.getStore()?.find((called) => underWay.has(called) && leaves(called, sent));
    if (!left) return send.call(this, sent);
    return Promise.reject(movedOut(left.model ? `${left.model}.${left.action}()` : 'statements'));
  };
}

/** Whether this is the same operation elsewhere, or a write in its place, as a soft delete is. */
function leaves(called: Operation, sent: Operation): boolean {
  return (
    sent.transaction?.id !== called.transaction?.id &&
    sent.model === called.model &&
    (sent.action === called.action || WRITES.test(sent.action))
  );
}
