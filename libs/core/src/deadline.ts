/** Settles as `work` does, or rejects after `ms`. It does not stop the work. */
export async function within<T>(ms: number, work: Promise<T>): Promise<T> {
  let timer: NodeJS.Timeout | undefined;
  const late = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new Error(`No answer within ${ms} ms`)), ms);
  });
  try {
    return await Promise.race([work, late]);
  } finally {
    clearTimeout(timer);
  }
}

/** For each deadline's signal: stops its clock, and gives the function that starts it anew. */
const clocks = new WeakMap<AbortSignal, () => () => void>();

/** Gives `work` a signal that is aborted after `ms`, or when `stop` is. It rejects then, even if the work goes on. */
export async function withDeadline<T>(
  ms: number,
  stop: AbortSignal | undefined,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  stop?.throwIfAborted();
  const controller = new AbortController();
  const onStop = (): void => controller.abort(stop?.reason);
  let timer: NodeJS.Timeout | undefined;
  const start = (): void => {
    clearTimeout(timer);
    if (!clocks.has(controller.signal)) return;
    timer = setTimeout(
      () => controller.abort(new Error(`The destination did not answer within ${ms} ms`)),
      ms,
    );
  };
  clocks.set(controller.signal, () => (clearTimeout(timer), start));
  start();
  stop?.addEventListener('abort', onStop);
  try {
    return await untilAborted(controller.signal, work(controller.signal));
  } finally {
    clearTimeout(timer);
    clocks.delete(controller.signal);
    stop?.removeEventListener('abort', onStop);
  }
}

/** For a wait that is not the destination's doing. If `signal` is of `withDeadline`, its time starts anew after it. */
export async function offTheClock<T>(
  signal: AbortSignal | undefined,
  wait: Promise<T>,
): Promise<T> {
  const restart = signal && clocks.get(signal)?.();
  try {
    return await wait;
  } finally {
    restart?.();
  }
}

/** Settles as `work` does, or rejects with the signal's reason. It does not stop the work. */
export async function untilAborted<T>(signal: AbortSignal, work: Promise<T>): Promise<T> {
  let onAbort = (): void => undefined;
  const aborted = new Promise<never>((_, reject) => {
    onAbort = (): void => reject(signal.reason as Error);
  });
  if (signal.aborted) onAbort();
  signal.addEventListener('abort', onAbort);
  try {
    return await Promise.race([aborted, work]);
  } finally {
    signal.removeEventListener('abort', onAbort);
  }
}
