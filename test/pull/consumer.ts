import { eventually } from '../support/wait.js';

export const TOKEN = 'the-consumers-own-token';
export const PULL = { sink: 'pull', token: TOKEN, backoff: { initialMs: 10, maxMs: 100 } };
export const HTTP = { http: { host: '127.0.0.1', port: 0 } };

export const labelOf = ({ event }) => `${event.subject}@${event.keyversion}`;

export function consumerAt({ port }, { destination = 'main', token = TOKEN } = {}) {
  async function post(action, body, init = {}) {
    const response = await fetch(`http://127.0.0.1:${port}/pull/${destination}/${action}`, {
      method: 'POST',
      headers: { authorization: `Bearer ${token}`, 'content-type': 'application/json' },
      body: typeof body === 'string' ? body : JSON.stringify(body),
      ...init,
    });
    const text = await response.text();
    return { status: response.status, text, ...JSON.parse(text) };
  }
  const receiptsOf = (messages) => messages.map(({ receipt }) => receipt);
  return {
    post,
    receive: async (order = {}) => (await post('receive', order)).messages,
    /** Receives until it has that many. */
    async take(count, order = {}) {
      const all = [];
      await eventually(async () => {
        const max = count - all.length;
        all.push(...(await post('receive', { max, waitMs: 1000, ...order })).messages);
        expect(all).toHaveLength(count);
      });
      return all;
    },
    ack: (messages) => post('ack', { receipts: receiptsOf(messages) }),
    nack: (messages, more = {}) => post('nack', { receipts: receiptsOf(messages), ...more }),
  };
}
