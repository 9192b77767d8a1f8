import { context, SpanKind, trace } from '@opentelemetry/api';
import { endSpan, parentIn, sdkTracer, type SpanError, spanError } from '#core/events';
import type { Arrival } from './cloud-event.js';

/** Runs `work` in a span that continues the message's trace, if an SDK is loaded. */
export async function receiving<T>(
  consumer: string,
  arrival: Arrival,
  work: () => Promise<T>,
): Promise<T> {
  const tracer = sdkTracer();
  if (!tracer) return work();

  const sender = parentIn(arrival.trace);
  // An instrumented server or client has continued it already, and is the nearer parent.
  const continued = !sender || sender.traceId === trace.getActiveSpan()?.spanContext().traceId;
  const parent = continued ? context.active() : trace.setSpanContext(context.active(), sender);
  const attributes = {
    'messaging.system': 'ferrybox',
    'messaging.operation.name': 'receive',
    'messaging.operation.type': 'process',
    'messaging.consumer.group.name': consumer,
    'messaging.message.id': arrival.id,
    'ferrybox.event.type': arrival.type,
  };
  const span = tracer.startSpan(
    `receive ${consumer}`,
    { kind: SpanKind.CONSUMER, attributes },
    parent,
  );
  let error: SpanError | undefined;
  try {
    return await context.with(trace.setSpan(parent, span), work);
  } catch (cause) {
    error = spanError(cause);
    throw cause;
  } finally {
    endSpan(span, error);
  }
}
