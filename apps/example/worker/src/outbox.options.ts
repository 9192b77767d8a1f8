import { defineConfig } from 'ferrybox/relay';
import { hasSubscriptions, subscriptions } from '../../shared/src/subscriptions.js';

const reports = { sink: 'postgres', url: { env: 'REPORTS_DATABASE_URL' } } as const;

// The default export, so that `ferrybox migrate --config` can read this file too.
export default defineConfig({
  database: { env: 'DATABASE_URL' },
  destinations: {
    audit: { ...reports, mode: 'log', table: 'audit_log' },
    customers: {
      ...reports,
      mode: 'mirror',
      table: 'customer_mirror',
      types: ['customer.*'],
      omit: ['payload.email'],
    },
    orders: { ...reports, mode: 'mirror', table: 'order_mirror', types: ['order.*'] },
    open: {
      ...reports,
      mode: 'mirror',
      table: 'open_orders',
      types: ['order.*'],
      where: { payload: { status: 'placed' } },
    },
    search: {
      sink: 'projection',
      types: ['order.*', 'customer.*'],
      tables: ['search_orders', 'search_names'],
    },
    revenue: { sink: 'projection', types: ['order.*'], tables: ['revenue_days', 'revenue_orders'] },
    mail: {
      sink: 'handler',
      types: ['order.placed', 'reminder.due'],
      sideEffect: true,
      from: 'now',
      rateLimit: { events: 20 },
    },
    partner: {
      sink: 'webhook',
      url: { env: 'WEBHOOK_URL' },
      secret: { env: 'WEBHOOK_SECRET' },
      types: ['order.placed', 'order.cancelled'],
      sideEffect: true,
      from: 'now',
    },
    ...(hasSubscriptions() && { subscriptions }),
  },
});
