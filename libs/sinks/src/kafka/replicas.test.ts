import { checkReplicas } from './replicas.js';

const ids = (count) => [...Array(count).keys()];
const check = (replicas, inSync, brokers) => () =>
  checkReplicas('orders', [{ id: 0, replicas: ids(replicas), isrs: ids(inSync) }], brokers);

test('a cluster of one broker may confirm alone', () => expect(check(1, 1, 1)).not.toThrow());

test('two in-sync replicas are enough', () => expect(check(3, 2, 2)).not.toThrow());

test('the last broker that is up may not', () =>
  expect(check(3, 1, 1)).toThrow('Bring its other replicas back'));
