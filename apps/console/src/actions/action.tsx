import type { ComponentChildren, VNode } from 'preact';
import type { Filter } from '#store/reports';
import type { RunOptions } from '../api.js';
import { useSession } from '../session.js';

/** What an action would do. */
export interface Plan {
  readonly headline: string;
  /** What it would act on, and what it would leave stuck. */
  readonly details?: ComponentChildren;
  readonly notes: readonly (string | false)[];
  readonly equivalent?: { readonly kind: 'SQL' | 'command'; readonly text: string };
  /** The words on the button. Null if there is nothing to do. */
  readonly confirm: string | null;
  /** Offers to repeat side effects, in these words. */
  readonly force?: string;
  /** What to offer as well, or instead. */
  readonly other?: Action;
  /** Does what was shown, and no more. To call it again does nothing twice. */
  readonly run: (options: RunOptions) => Promise<Outcome>;
}

export interface Outcome {
  readonly tone: 'good' | 'warn' | 'bad';
  readonly headline: string;
  readonly details?: ComponentChildren;
  /** What to offer next. */
  readonly next?: Action;
}

/** Something that the dialog previews, and then does. */
export interface Action {
  readonly verb: string;
  readonly title: string;
  /** What the verb means, for the button's tooltip. */
  readonly meaning?: string;
  readonly filter?: Filter;
  /** Whether it leaves something unsent. */
  readonly dangerous?: boolean;
  /** Whether it works in chunks, and so may end with a part done. */
  readonly chunked?: boolean;
  /** A function if it takes a dry run, which changes nothing. */
  readonly plan: Plan | ((force: boolean, options: RunOptions) => Promise<Plan>);
}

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
      title={action.meaning}
      aria-haspopup="dialog"
      onClick={() => propose(action)}
    >
      {label}
    </button>
  );
}
