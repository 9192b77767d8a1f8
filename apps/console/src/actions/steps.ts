import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import { type Progress, toApiError } from '../api.js';
import type { Action, Outcome, Plan } from './action.js';

export type Step =
  | { readonly name: 'planning' | 'planned' }
  | { readonly name: 'running'; readonly progress?: Progress }
  | { readonly name: 'ended'; readonly outcome: Outcome };

interface Steps {
  readonly step: Step;
  /** The last one, which stays in view while another is made. */
  readonly plan: Plan | undefined;
  readonly force: boolean;
  readonly setForce: (force: boolean) => void;
  readonly run: () => void;
  readonly stop: () => void;
}

const PARTLY = 'What was done until then stays done. The audit says how much that was.';

/** Takes an action from its dry run to its outcome. */
export function useSteps(action: Action, onRun: () => void): Steps {
  const [step, setStep] = useState<Step>({ name: 'planning' });
  const [plan, setPlan] = useState<Plan>();
  const [force, setForce] = useState(false);
  const running = useRef<AbortController | null>(null);

  useLayoutEffect(() => {
    const planning = new AbortController();
    action.plan(force, { signal: planning.signal }).then(
      (made) => {
        setPlan(made);
        setStep({ name: 'planned' });
      },
      (error: unknown) => {
        if (planning.signal.aborted) return;
        const headline = toApiError(error).message;
        setStep({
          name: 'ended',
          outcome: { tone: 'bad', headline, details: 'Nothing was changed.' },
        });
      },
    );
    return () => {
      planning.abort();
      running.current?.abort();
    };
  }, [action, force]);

  async function run(): Promise<void> {
    if (step.name !== 'planned' || running.current) return;
    const { signal } = (running.current = new AbortController());
    setStep({ name: 'running' });
    const outcome = await action
      .run(force, { signal, onProgress: (progress) => setStep({ name: 'running', progress }) })
      .catch((error: unknown): Outcome => {
        const details = action.chunked && PARTLY;
        if (signal.aborted) return { tone: 'warn', headline: 'Stopped.', details };
        return { tone: 'bad', headline: toApiError(error).message, details };
      });
    setStep({ name: 'ended', outcome });
    onRun();
    action.onRun?.();
  }

  return {
    step,
    plan,
    force,
    setForce(chosen) {
      setStep({ name: 'planning' });
      setForce(chosen);
    },
    run: () => void run(),
    stop: () => running.current?.abort(),
  };
}
