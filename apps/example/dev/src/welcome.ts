/** `token` is one that was made for this run. One that the user gave is not printed. */
export function welcome(api: string, worker: string, token?: string): string {
  return `
The shop is running. Ctrl-C stops it, and its data is kept.

  Console  ${worker}/console/${token ? `#token=${token}` : ''}
  API      ${api}/docs
  Worker   ${worker}/health/ready
  Metrics  ${worker}/metrics

In another terminal, in this folder:

  # Add a customer, and place an order.
  curl -w '\\n' ${api}/customers -H 'content-type: application/json' \\
    -d '{"id":"11111111-1111-4111-8111-111111111111","name":"Ada","email":"ada@example.com"}'
  curl -w '\\n' ${api}/orders -H 'content-type: application/json' -H 'idempotency-key: first' \\
    -d '{"customerId":"11111111-1111-4111-8111-111111111111","lines":[{"sku":"tea","quantity":2,"unitPrice":450}]}'

  # See the events in the second database, lose them, and send them again.
  npm run -s sql:reports "select type, key from audit_log order by seq"
  npm run -s sql:reports "delete from audit_log where type = 'order.placed'"
  npm run -s sql "update outbox.deliveries set processed = false"
  npm run -s sql:reports "select type, key from audit_log order by seq"

  # Ask the two projections.
  curl -w '\\n' '${api}/search?q=ada+tea'
  curl -w '\\n' ${api}/revenue

  # Ask whether the customer's event arrived. Every ferrybox command runs this way.
  npm run -s ferrybox -- events --key customer/11111111-1111-4111-8111-111111111111
`;
}
