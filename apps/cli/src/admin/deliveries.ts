import type { DeliveryRef, DeliveryReport, StandingReport } from 'ferrybox/admin';
import { count, listing, number, time } from './terminal.js';

/** In quotes, if a space at one of its ends would not be seen. */
export const showKey = (key: string): string => (key === key.trim() ? key : JSON.stringify(key));

export const nameOf = ({
  seq,
  key,
  keyVersion,
}: Omit<DeliveryRef, 'state' | 'destination'>): string =>
  key === null ? `seq ${seq}` : `${showKey(key)} v${keyVersion ?? ''} (seq ${seq})`;

const stateOf = ({ state }: DeliveryRef): string =>
  state === 'failed' ? 'has failed' : `is ${state}`;

export const describeBlockers = (blockers: readonly DeliveryRef[] = []): string[] =>
  blockers.map(
    (one) =>
      `${nameOf(one)} ${stateOf(one)} for ${one.destination}, and its key stays stuck until you re-drive or skip that delivery.`,
  );

/** What there is to say beside its state. */
export function describeDelivery(delivery: DeliveryReport): string {
  const { state, attempts, lastError, deliveredAt, attemptedAt, attemptError } = delivery;
  const { resetAt, skippedAt, waitsFor } = delivery;
  if (state === 'delivered') return deliveredAt ? time(deliveredAt) : '';
  if (delivery.filteredBy) return `by its ${delivery.filteredBy}`;
  if (delivery.cancelledAt) return time(delivery.cancelledAt);
  const tried = attemptedAt ? ` at ${time(attemptedAt)}` : '';
  return [
    skippedAt && time(skippedAt),
    waitsFor &&
      `behind v${waitsFor.keyVersion ?? ''} (seq ${waitsFor.seq}), which ${stateOf(waitsFor)}`,
    deliveredAt && `last delivered ${time(deliveredAt)}`,
    resetAt && `re-driven ${time(resetAt)}`,
    lastError
      ? `last tried${tried}, after ${count(attempts, 'attempt')}: ${lastError}`
      : attemptError && `last tried${tried}: ${attemptError}`,
  ]
    .filter(Boolean)
    .join('; ');
}

export function describeStanding(key: string, standing: readonly StandingReport[]): string[] {
  const rows = standing.map(({ destination, current, pruned, reason, ...sums }) => {
    if (!current) return [destination, pruned ? 'not known' : 'not sent', reason ?? ''];
    const { owed, skipped, filtered, neverSent, newestArrived } = sums;
    const facts = [
      `v${current.keyVersion ?? ''}`,
      owed > 1 && `${number(owed - 1)} more owed`,
      skipped > 0 && `${number(skipped)} skipped`,
      filtered > 0 && `${number(filtered)} filtered`,
      neverSent > 0 && `${number(neverSent)} never sent`,
      newestArrived &&
        newestArrived.keyVersion !== current.keyVersion &&
        `v${newestArrived.keyVersion} arrived`,
      describeDelivery(current),
    ];
    return [destination, current.state, facts.filter(Boolean).join('; ')];
  });
  return [`Where ${showKey(key)} stands:`, ...listing(rows)];
}
