import type { VNode } from 'preact';
import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import { number } from '../format.js';
import { FilterFacts } from '../parts/labels.js';
import { focusHeading } from '../parts/page.js';
import { Text } from '../parts/text.js';
import { type Action, ActionButton, type Plan } from './action.js';
import { type Step, useSteps } from './steps.js';

interface ConfirmProps {
  readonly action: Action;
  readonly onRun: () => void;
  readonly onClose: () => void;
}

/** The one way to change anything. */
export function Confirm({ action, onRun, onClose }: ConfirmProps): VNode {
  const dialog = useRef<HTMLDialogElement>(null);
  const close = (): void => dialog.current?.close();

  useLayoutEffect(() => {
    dialog.current?.showModal();
    addEventListener('hashchange', close);
    return () => {
      removeEventListener('hashchange', close);
      // The browser gives the focus back to the button that opened it, but that may be gone.
      if (!document.activeElement?.matches('main :not(dialog, dialog *), header *')) focusHeading();
    };
  }, []);

  return (
    <dialog
      ref={dialog}
      aria-labelledby="confirm-title"
      onClose={onClose}
      onKeyDown={ignoreRepeat}
      onClickCapture={ignoreRepeat}
    >
      <Steps key={keyOf(action)} action={action} onRun={onRun} onClose={close} />
    </dialog>
  );
}

const keyOf = ({ title, filter }: Action): string => JSON.stringify([title, filter]);

/** The buttons change under a double click or a held key, so only the first press counts. */
function ignoreRepeat(event: KeyboardEvent | MouseEvent): void {
  const repeated = 'key' in event ? event.key === 'Enter' && event.repeat : event.detail > 1;
  if (!repeated || !(event.target instanceof HTMLButtonElement)) return;
  event.preventDefault();
  event.stopPropagation();
}

function Steps({ action, onRun, onClose }: ConfirmProps): VNode {
  const { step, plan, force, setForce, run, stop } = useSteps(action, onRun);
  const leave = useRef<HTMLButtonElement>(null);
  const asking = step.name === 'planning' || step.name === 'planned';
  const running = step.name === 'running';
  const outcome = step.name === 'ended' ? step.outcome : undefined;

  // On the button that is always there, and changes nothing.
  useLayoutEffect(() => leave.current?.focus(), [asking]);

  return (
    <>
      <div class="dialog-body">
        <h2 id="confirm-title">{action.title}</h2>
        {action.filter && <FilterFacts filter={action.filter} />}
        <p class={`headline ${outcome ? `note ${outcome.tone}` : ''}`} role="status">
          <Text>{headlineOf(step, plan)}</Text>
        </p>
        {running && <progress aria-label="Progress" value={step.progress?.fraction ?? undefined} />}
        {outcome?.details && <div class="details quiet">{outcome.details}</div>}
        {asking && plan && (
          <>
            {plan.details}
            {plan.notes.map((note) => note && <p class="quiet">{note}</p>)}
            {plan.force && (
              <label class="note warn choice">
                <input type="checkbox" checked={force} onChange={() => setForce(!force)} />
                {plan.force}
              </label>
            )}
            {plan.equivalent && <Equivalent key={plan.equivalent.text} {...plan.equivalent} />}
          </>
        )}
      </div>
      <div class="dialog-foot buttons">
        <button ref={leave} autofocus onClick={running ? stop : onClose}>
          {asking ? 'Cancel' : running ? 'Stop' : 'Close'}
        </button>
        {asking && plan?.other && <ActionButton action={plan.other} />}
        {asking && (
          <button
            class={action.dangerous || force ? 'primary danger' : 'primary'}
            disabled={step.name === 'planning' || !plan?.confirm}
            onClick={run}
          >
            {plan?.confirm ?? action.verb}
          </button>
        )}
        {outcome?.next && <ActionButton action={outcome.next} />}
      </div>
    </>
  );
}

function headlineOf(step: Step, plan: Plan | undefined): string {
  if (step.name === 'ended') return step.outcome.headline;
  if (step.name === 'running')
    return step.progress ? `${number(step.progress.done)} done so far…` : 'Working…';
  if (step.name === 'planned' && plan) return plan.headline;
  return 'progress' in step && step.progress
    ? `Counting… ${number(step.progress.done)} so far`
    : 'Counting…';
}

function Equivalent({ kind, text }: NonNullable<Plan['equivalent']>): VNode {
  const [label, setLabel] = useState('Copy');
  const copy = (): void =>
    void navigator.clipboard.writeText(text).then(
      () => setLabel('Copied'),
      () => setLabel('Could not copy'),
    );
  return (
    <div class="equivalent">
      <p class="label">Equivalent {kind}</p>
      {/* Only HTTPS and localhost have a clipboard. */}
      {isSecureContext && (
        <button class="plain" onClick={copy}>
          {label}
        </button>
      )}
      <pre>{text}</pre>
    </div>
  );
}
