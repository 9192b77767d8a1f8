import { createContext } from 'preact';
import { useContext } from 'preact/hooks';
import type { DestinationStatus, Overview } from '#store/reports';
import type { Action } from './actions/action.js';

export interface Session {
  readonly overview: Overview;
  /** Counts the actions that were run, after each of which everything is read again. */
  readonly revision: number;
  /** Opens the dialog. */
  readonly propose: (action: Action) => void;
}

export const SessionContext = createContext<Session | null>(null);

export function useSession(): Session {
  const session = useContext(SessionContext);
  if (!session) throw new Error('A page was shown before signing in.');
  return session;
}

/** An endpoint's name begins with that of its destination. */
export const ownerOf = (name: string | undefined): string | undefined => name?.split('/')[0];

export function useDestination(name: string | undefined): DestinationStatus | undefined {
  return useSession().overview.destinations.find(
    ({ destination }) => destination === ownerOf(name),
  );
}
