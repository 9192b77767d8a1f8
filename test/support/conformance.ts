import { sinkConformance, type SinkSubject } from 'ferrybox/testing';

/** The `columns` of a mirror for `openTyped`. */
export const TYPED_COLUMNS = {
  key: 'key',
  ...Object.fromEntries(
    ['amount', 'ratio', 'at', 'day', 'code'].map((name) => [name, `payload.${name}`]),
  ),
};

export function conforms(title, subject: SinkSubject) {
  describe(`${title} conforms:`, () => {
    for (const { name, run } of sinkConformance(subject)) test(name, run, 120_000);
  });
}

/** Only the case that kills the server, for one whose settings can lose what it has confirmed. */
export function survivesKill(title, subject: SinkSubject) {
  const { name, run } = sinkConformance(subject).find((one) => one.name.includes('hard kill'));
  test(`${title}: ${name}`, run, 120_000);
}
