import { RetryLater } from '../../core/src/sink/sink.js';
import { answerTo } from './answer.js';

test('RetryLater asks for time without pausing the whole sender, as a 503 would', () => {
  expect(answerTo(new RetryLater(1500, 'The order is locked'))).toEqual({
    retry: true,
    status: 500,
    headers: { 'retry-after': '2' },
    message: 'The order is locked',
  });
});
