import { ByteBudget } from './byte-budget.js';

const MIB = 1024 * 1024;
const holding = (heldBytes, sinceMs = 0) => ({ heldBytes, heldSince: performance.now() - sinceMs });
const roomFor = (budget, holder) => budget.spend(holder, async (bytes) => bytes);

test('reads that are under way share the room', async () => {
  const budget = new ByteBudget();
  const rooms = await Promise.all([0, 0, 0].map((held) => roomFor(budget, holding(held))));
  expect(rooms).toEqual([4 * MIB, 2 * MIB, MIB]);
});

test('when one destination holds it all, another can read, also beside a slow call of its own', async () => {
  const budget = new ByteBudget();
  expect(await roomFor(budget, holding(8 * MIB))).toBeUndefined();
  expect(await roomFor(budget, holding(0))).toBe(MIB / 4);
  expect(await roomFor(budget, holding(MIB, 2000))).toBe(MIB / 4);
  expect(await roomFor(budget, holding(16 * MIB, 2000))).toBeUndefined();
});

test('a destination whose calls hang leaves the shared room to the others', async () => {
  const budget = new ByteBudget();
  expect(await roomFor(budget, holding(8 * MIB, 2000))).toBe(MIB / 4);
  expect(await roomFor(budget, holding(0))).toBe(4 * MIB);
});

test('many that hang stop reading at a limit for them all, and a healthy one still reads', async () => {
  const budget = new ByteBudget();
  const rooms = [];
  for (let n = 0; n < 9; n++) rooms.push(await roomFor(budget, holding(8 * MIB, 2000)));
  expect(rooms).toEqual([...Array(7).fill(MIB / 4), undefined, undefined]);
  expect(await roomFor(budget, holding(0))).toBe(MIB / 4);
});
