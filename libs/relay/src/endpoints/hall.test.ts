import { Hall } from './hall.js';

test('one destination can have all seats, and another still gets its share at once', () => {
  const [hall, busy, quiet] = [new Hall(), {}, {}];
  expect(hall.seatsFor(busy)).toBe(500);
  hall.note(busy, 500);
  expect(hall.seatsFor(quiet)).toBe(250);
  hall.note(quiet, 10);
  expect(hall.seatsFor(busy)).toBe(490);
  hall.note(quiet, 0);
  expect(hall.seatsFor(busy)).toBe(500);
});

test('a hundred outboxes that all want every seat end up with 500 together', () => {
  const hall = new Hall();
  const users = Array.from({ length: 100 }, () => ({}));
  for (const user of [...users, ...users]) hall.note(user, hall.seatsFor(user));
  expect(users.map((user) => hall.seatsFor(user))).toEqual(users.map(() => 5));
});
