/** What a relay tells `onLifecycleEvent`. Errors and reasons are short, and hold no secret. */
export type LifecycleEvent = Happening & {
  /** Which of `outboxes` it is about. */
  readonly outbox?: string;
};

type Happening =
  | { readonly type: 'relay.started'; readonly destinations: readonly string[] }
  | { readonly type: 'relay.stopped' }
  | {
      readonly type: 'delivery.failed';
      readonly destination: string;
      readonly eventId: string;
      readonly eventType: string;
      readonly key: string | null;
      readonly attempts: number;
      readonly error: string;
    }
  | {
      readonly type: 'destination.stuck';
      readonly destination: string;
      readonly reason: string;
      readonly owed: number;
      /** Set if `owed` is an estimate. */
      readonly estimated?: true;
      readonly lagSeconds: number;
    }
  | { readonly type: 'destination.recovered'; readonly destination: string }
  | {
      readonly type: 'verification.differed';
      readonly destination: string;
      readonly missing: number;
      readonly altered: number;
      readonly unexpected: number;
      readonly redriven: number;
    }
  | {
      readonly type: 'endpoint.disabled';
      readonly destination: string;
      readonly tenant: string;
      readonly endpointId: string;
      /** It has answered 410, or all of its calls have erred for `disableAfter`. */
      readonly reason: 'gone' | 'failing';
      readonly error: string;
    }
  | { readonly type: 'retention.pruned'; readonly pruned: number; readonly compacted: number }
  | { readonly type: 'schedule.failed'; readonly schedule: string; readonly error: string };

/** The type of the option `onLifecycleEvent`. */
export type LifecycleListener = (event: LifecycleEvent) => unknown;
