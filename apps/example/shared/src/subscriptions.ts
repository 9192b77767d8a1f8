/** Customers' own webhooks, which the API manages and the worker calls. The shop has them if it has a key to encrypt them with. */
export const hasSubscriptions = (): boolean => Boolean(process.env.SUBSCRIPTIONS_KEY);

export const subscriptions = {
  sink: 'endpoints',
  tenant: 'payload.customerId',
  types: ['order.placed', 'order.changed', 'order.cancelled'],
  encryptionKey: { env: 'SUBSCRIPTIONS_KEY' },
  // On a laptop, a customer's server is on localhost.
  allowPrivateAddresses: process.env.SUBSCRIPTIONS_ON_LOCALHOST === 'true',
} as const;
