import { sinkConformance, type SinkSubject } from 'ferrybox/testing';

export function conforms(title, subject: SinkSubject) {
  describe(`${title} conforms:`, () => {
    for (const { name, run } of sinkConformance(subject)) test(name, run, 120_000);
  });
}
