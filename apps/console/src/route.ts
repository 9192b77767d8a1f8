import { useEffect, useLayoutEffect, useState } from 'preact/hooks';
import { enterPlace, restoreView } from './place.js';

export type Query = Readonly<Record<string, string | undefined>>;

export interface Route {
  readonly page: string;
  readonly query: Query;
}

/** Leaves out what is empty, and keeps slashes, so that `order/42` can be read in an address. */
export function withQuery(path: string, query: object): string {
  const given = Object.entries(query as Query).flatMap(([name, value]) =>
    value ? [[name, value]] : [],
  );
  const text = new URLSearchParams(given).toString().replaceAll('%2F', '/');
  return text ? `${path}?${text}` : path;
}

export const href = (page: string, query: object = {}): string => withQuery(`#/${page}`, query);

export function go(page: string, query: object): void {
  location.hash = href(page, query);
}

const readAddress = (): { hash: string; place: object } => ({
  hash: location.hash,
  place: enterPlace(),
});

export function useRoute(): Route {
  const [{ hash, place }, setAddress] = useState(readAddress);
  useEffect(() => {
    const follow = (): void => setAddress(readAddress());
    follow();
    addEventListener('hashchange', follow);
    return () => removeEventListener('hashchange', follow);
  }, []);
  useLayoutEffect(restoreView, [place]);
  const [, page = '', query] = /^#\/?([^?]*)\??(.*)/.exec(hash) ?? [];
  const entries = [...new URLSearchParams(query)].filter(([, value]) => value);
  return { page, query: Object.fromEntries(entries) };
}
