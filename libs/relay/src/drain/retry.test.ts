import { Outage, Refusal, UnknownEvent } from '../../../core/src/sink/sink.js';
import { decide } from './retry.js';

const backoff = { initialMs: 200, maxMs: 5000 };

test.each([
  ['a first error', new Error(), 0, undefined, { attempts: 1, retryMs: 200, outage: false }],
  ['a third', new Error(), 2, undefined, { attempts: 3, retryMs: 800, outage: false }],
  ['the 2,001st', new Error(), 2000, undefined, { attempts: 2001, retryMs: 5000, outage: false }],
  [
    'one past what the column holds',
    new Error(),
    2_000_000_000,
    undefined,
    { attempts: 2_000_000_000, retryMs: 5000, outage: false },
  ],
  ['a thrown null', null, 0, undefined, { attempts: 1, retryMs: 200, outage: false }],
  [
    'a wait for this event alone',
    { retryAfterMs: 9000 },
    0,
    undefined,
    { attempts: 1, retryMs: 9000, outage: false },
  ],
  ['a refusal', new Refusal(), 0, undefined, { attempts: 1, retryMs: null, outage: false }],
  ['the last attempt', new Outage(''), 2, 3, { attempts: 3, retryMs: null, outage: false }],
  ['an outage', new Outage(''), 0, undefined, { attempts: 1, retryMs: 200, outage: true }],
  [
    'a request for a minute',
    new Outage('', { retryAfterMs: 60_000 }),
    0,
    undefined,
    { attempts: 1, retryMs: 60_000, outage: true },
  ],
  [
    'a request for ever',
    new Outage('', { retryAfterMs: Infinity }),
    0,
    undefined,
    { attempts: 1, retryMs: 600_000, outage: true },
  ],
  [
    'a request for NaN',
    new Outage('', { retryAfterMs: NaN }),
    0,
    undefined,
    { attempts: 1, retryMs: 200, outage: true },
  ],
  ['an unknown event', new UnknownEvent(), 0, 1, { attempts: 0, retryMs: 5000, outage: false }],
])('%s', (_, error, earlier, maxAttempts, decision) => {
  expect(decide(error, earlier, { backoff, maxAttempts }, 0)).toEqual(decision);
});

test('jitter shortens a wait by at most a quarter', () => {
  expect(decide(new Error(), 99, { backoff }, 1).retryMs).toBe(3750);
});
