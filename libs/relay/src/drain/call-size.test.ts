import { CallSize } from './call-size.js';

test('calls to a store that takes 30 ms a row settle at a quarter of the timeout, and grow when it is quick again', () => {
  const size = new CallSize(12_000);
  size.took(size.most, size.most * 30);
  expect(size.most).toBe(100);
  size.took(100, 3000);
  expect(size.most).toBe(100);
  size.took(100, 30);
  expect(size.most).toBe(10_000);
});

test('neither one slow event nor a small quick call makes the calls smaller', () => {
  const size = new CallSize(12_000);
  size.took(1, 12_000);
  size.took(2, 100);
  expect(size.most).toBe(250);
});
