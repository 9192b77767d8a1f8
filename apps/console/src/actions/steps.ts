import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import { ApiError, type Progress, type RunOptions, toApiError } from '../api.js';
import type { Action, Outcome, Plan } from './action.js';
import { STOP } from './operate.js';

export type Step =
  | { readonly name: 'planned' }
  | { readonly name: 'planning' | 'running'; readonly progress?: Progress }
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

const PARTLY = 'Changes that were already made are kept. The Audit page shows how many there were.';
const PERHAPS = 'Check the Audit and Overview pages to see whether the action was done.';
const REPEAT_AFTER_MS = [500, 1500];

/** The server may have done the work although its answer did not arrive, so it is asked again. */
async function carryOut(action: Action, plan: Plan, options: RunOptions): Promise<Outcome> {
  const details = action.chunked ? PARTLY : PERHAPS;
  for (let tries = 0; ; tries++) {
    try {
      return await plan.run(options);
    } catch (error) {
      if (options.signal.aborted && !(error instanceof ApiError))
        return { tone: 'warn', headline: 'Stopped.', details };
      const { message, status, lost } = toApiError(error);
      const refused = status >= 400 && status < 500 && tries === 0 && !action.chunked;
      if (!lost) return { tone: 'bad', headline: message, details: !refused && details };
      if (tries === REPEAT_AFTER_MS.length) {
        const headline = 'The server did not answer, so it is not known whether this was done.';
        return { tone: 'warn', headline, details: `${message} ${PERHAPS}` };
      }
      await new Promise((resolve) => setTimeout(resolve, REPEAT_AFTER_MS[tries]));
    }
  }
}

/** Takes an action from its dry run to its outcome. */
export function useSteps(action: Action, onRun: () => void): Steps {
  const [step, setStep] = useState<Step>({ name: 'planning' });
  const [plan, setPlan] = useState<Plan>();
  const [force, setForce] = useState(false);
  const running = useRef<AbortController | null>(null);

  useLayoutEffect(() => {
    const planning = new AbortController();
    const onProgress = (progress: Progress): void => setStep({ name: 'planning', progress });
    const options = { signal: planning.signal, onProgress };
    Promise.resolve(
      typeof action.plan === 'function' ? action.plan(force, options) : action.plan,
    ).then(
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
    if (step.name !== 'planned' || !plan || running.current) return;
    const { signal } = (running.current = new AbortController());
    setStep({ name: 'running' });
    const outcome = await carryOut(action, plan, {
      signal,
      onProgress: (progress) => setStep({ name: 'running', progress }),
    });
    setStep({ name: 'ended', outcome });
    onRun();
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
    stop: () => running.current?.abort(STOP),
  };
}
