import type { VNode } from 'preact';
import { useSession } from '../session.js';
import type { Action } from './action.js';

interface ActionButtonProps {
  readonly action: Action;
  /** Tells it from the other buttons with its verb, for those who cannot see its row. */
  readonly subject?: string;
  readonly label?: string;
  readonly plain?: boolean;
}

/** A viewer is shown none. */
export function ActionButton(props: ActionButtonProps): VNode | null {
  const { action, subject, label = action.verb, plain } = props;
  const { overview, propose } = useSession();
  if (overview.role !== 'operator') return null;
  return (
    <button
      type="button"
      class={plain ? 'plain' : undefined}
      aria-label={subject && `${label} ${subject}`}
      aria-haspopup="dialog"
      onClick={() => propose(action)}
    >
      {label}
    </button>
  );
}
