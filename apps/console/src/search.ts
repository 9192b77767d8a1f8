import { useEffect, useRef } from 'preact/hooks';
import type { EventPage, EventReport, Filter } from '#store/reports';
import { type ApiError, read, toApiError } from './api.js';
import { currentPlace, useKept } from './place.js';
import { withQuery } from './route.js';

interface Found {
  readonly events: readonly EventReport[];
  /** The seq to go on from. Undefined before the first answer, and null at the end. */
  readonly next?: string | null;
  readonly searching: boolean;
  readonly error?: ApiError;
}

export interface Search extends Found {
  readonly more: () => void;
  readonly stop: () => void;
  readonly again: () => void;
}

const PAGE = 50;
const NOTHING_YET: Found = { events: [], searching: true };

/** The server searches for a second at a time, so this asks until it has a page or is stopped. */
export function useSearch(filter: Filter): Search {
  const name = withQuery('search', filter);
  const [found, setFound] = useKept(name, NOTHING_YET);
  const running = useRef<AbortController | null>(null);

  async function searchFrom({ events, next }: Found): Promise<void> {
    running.current?.abort();
    const { signal } = (running.current = new AbortController());
    const wanted = events.length + PAGE;
    try {
      while (next !== null && events.length < wanted) {
        setFound({ events, next, searching: true });
        const limit = String(wanted - events.length);
        const path = withQuery('events', { ...filter, limit, before: next });
        const page = await read<EventPage>(path, signal);
        [events, next] = [[...events, ...page.events], page.next];
      }
      setFound({ events, next, searching: false });
    } catch (error) {
      if (!signal.aborted) setFound({ events, next, searching: false, error: toApiError(error) });
    }
  }

  useEffect(() => {
    if (found.searching) void searchFrom(found);
    return () => running.current?.abort();
  }, [name, currentPlace()]);

  return {
    ...found,
    more: () => void searchFrom(found),
    again: () => void searchFrom(NOTHING_YET),
    stop() {
      running.current?.abort();
      setFound({ ...found, searching: false });
    },
  };
}
