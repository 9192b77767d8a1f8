import fc from 'fast-check';
import { checkOrder, pack } from './order.js';

// Owed deliveries in seq order, of which the read happened to return some.
const owedDeliveries = fc
  .array(
    fc.record({
      keyId: fc.constantFrom('1', '2', '3', null),
      read: fc.boolean(),
      erred: fc.boolean(),
    }),
    {
      maxLength: 30,
    },
  )
  .map((rows) =>
    rows.map((row, seq): any => {
      const previous =
        row.keyId === null
          ? -1
          : rows.slice(0, seq).findLastIndex(({ keyId }) => keyId === row.keyId);
      return {
        ...row,
        event: { seq: String(seq) },
        previousSeq: previous < 0 ? null : String(previous),
      };
    }),
  );

test('a delivery is sent exactly when every earlier owed one of its key was read too', () => {
  fc.assert(
    fc.property(owedDeliveries, (owed) => {
      const allowed = owed.filter(
        (row, seq) =>
          row.read &&
          (row.keyId === null ||
            owed.slice(0, seq).every((earlier) => earlier.keyId !== row.keyId || earlier.read)),
      );
      const { sendable, blockages } = checkOrder(owed.filter(({ read }) => read));
      expect(sendable).toEqual(allowed);
      for (const { blockerSeq, firstSeq } of blockages)
        expect([owed[blockerSeq].read, owed[firstSeq].previousSeq]).toEqual([false, blockerSeq]);
    }),
    { seed: 1, numRuns: 1000 },
  );
});

test('parcels hold every delivery once, with each key whole and in order in one of them', () => {
  fc.assert(
    fc.property(owedDeliveries, fc.integer({ min: 1, max: 8 }), (owed, batchSize) => {
      const parcels = pack(owed, batchSize);
      expect(parcels.flat().sort((a: any, b: any) => a.event.seq - b.event.seq)).toEqual(owed);
      for (const key of ['1', '2', '3']) {
        const ofKey = (rows) => rows.filter(({ keyId }) => keyId === key);
        expect(parcels.map(ofKey).filter(({ length }) => length > 0)).toEqual(
          ofKey(owed).length > 0 ? [ofKey(owed)] : [],
        );
      }
    }),
    { seed: 1, numRuns: 1000 },
  );
});
