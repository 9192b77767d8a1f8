import { isObservable, lastValueFrom } from 'rxjs';

/** A method as Nest has wrapped it, in its guards, interceptors and exception filters. */
export type Pipeline = (data: unknown, context: object) => unknown;

const works = new WeakMap<object, () => Promise<unknown>>();

/**
 * Starts `work` once a message has passed the pipeline's guards and interceptors, and rejects if it
 * does not pass. Only `done` says how the work ended, so no filter or interceptor can hide a failure.
 */
export function admit<T>(
  pipeline: Pipeline,
  data: unknown,
  context: object,
  work: () => Promise<T>,
): Promise<{ done: Promise<T> }> {
  return new Promise((resolve, reject) => {
    let done: Promise<T> | undefined;
    works.set(context, () => {
      done ??= work();
      resolve({ done });
      return done;
    });
    void (async (): Promise<never> => {
      const result = await pipeline(data, context);
      if (isObservable(result)) await lastValueFrom(result, { defaultValue: undefined });
      throw new Error('A guard or an interceptor did not let the event through');
    })().catch(reject);
  });
}

/** For the end of the pipeline. */
export function workOf(context: object): Promise<unknown> {
  return (
    works.get(context)?.() ??
    Promise.reject(new Error('A method with @Receives() can take no other pattern decorator'))
  );
}
