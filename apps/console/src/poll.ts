import { useEffect, useState } from 'preact/hooks';
import { type ApiError, read, toApiError } from './api.js';
import { currentPlace } from './place.js';
import { useSession } from './session.js';

export interface Polled<T> {
  /** The last answer, which an error leaves in place. */
  readonly data?: T;
  readonly error?: ApiError;
}

const PAUSE_MS = 3000;
const MAX_PAUSE_MS = 30_000;

/** What this page showed when it was left, so that going back to it finds it as it was. */
const recall = <T>(path: string | null): Polled<T>['data'] =>
  currentPlace().kept.get(path ?? '') as T | undefined;

/** Keeps a route's answer up to date, and reads it again after each action. */
export const useLive = <T>(path: string | null): Polled<T> =>
  usePolled(path, useSession().revision);

/** Reads a route every few seconds while the tab is seen, and at once when `revision` changes. */
export function usePolled<T>(
  path: string | null,
  revision: number,
  timeoutMs = 130_000,
): Polled<T> {
  const [state, setState] = useState<Polled<T> & { path?: string }>({});

  useEffect(() => {
    if (path === null) return undefined;
    const ended = new AbortController();
    let timer: number | undefined;
    let asking = false;

    const ask = async (): Promise<void> => {
      clearTimeout(timer);
      asking = true;
      const startedAt = performance.now();
      const signal = AbortSignal.any([ended.signal, AbortSignal.timeout(timeoutMs)]);
      const answer: Polled<T> = await read<T>(path, signal).then(
        (data) => ({ data }),
        (error: unknown) => ({ error: toApiError(error) }),
      );
      asking = false;
      if (ended.signal.aborted) return;
      if (answer.data) currentPlace().kept.set(path, answer.data);
      setState((last) => ({
        path,
        data: last.path === path ? last.data : recall<T>(path),
        ...answer,
      }));
      if (answer.error?.status === 401) return;
      // What is slow to count is asked for less often, to spare a database that is behind.
      const pauseMs = answer.data ? 3 * (performance.now() - startedAt) : 0;
      timer = setTimeout(askIfSeen, Math.min(Math.max(PAUSE_MS, pauseMs), MAX_PAUSE_MS));
    };
    const askIfSeen = (): void => {
      if (!document.hidden && !asking) void ask();
    };

    document.addEventListener('visibilitychange', askIfSeen, { signal: ended.signal });
    void ask();
    return () => {
      ended.abort();
      clearTimeout(timer);
    };
  }, [path, revision, timeoutMs]);

  return state.path === path ? state : { data: recall<T>(path) };
}
