import { ROOT_CONTEXT, type Span, SpanKind, trace, type Tracer } from '@opentelemetry/api';
import {
  endSpan,
  inSpan,
  inTraceOf,
  parentIn,
  sdkTracer,
  type SpanError,
  spanError,
} from '#core/events';
import { type DueEvent, Unanswered } from '#core/sink';
import type { Route } from '../source.js';

type Write = (events: readonly DueEvent[]) => Promise<void>;

/** Makes a call to a sink, with a span for each event if an SDK is loaded. */
export function traced(route: Route, events: readonly DueEvent[], write: Write): Promise<void> {
  const tracer = sdkTracer();
  return tracer ? withSpans(tracer, route, events, write) : write(events);
}

async function withSpans(
  tracer: Tracer,
  { destination, sink }: Route,
  given: readonly DueEvent[],
  write: Write,
): Promise<void> {
  const spans: Span[] = [];
  const events = given.map((event) => {
    try {
      const span = startSpan(tracer, destination.name, event, given.length);
      spans.push(span);
      return inSpan(event, span);
    } catch {
      // A sampler or span processor that throws must not keep an event from its destination.
      return event;
    }
  });

  let error: SpanError | undefined;
  try {
    // A call with several events belongs to none of their traces.
    const [first = {}] = events.length === 1 ? events : [];
    await inTraceOf(first, () => write(events));
  } catch (cause) {
    if (!(cause instanceof Unanswered)) error = spanError(cause, sink.secrets);
    throw cause;
  } finally {
    for (const span of spans) endSpan(span, error);
  }
}

function startSpan(tracer: Tracer, destination: string, event: DueEvent, batch: number): Span {
  const parent = parentIn(JSON.parse(event.metadataJson) as object);
  const attributes = {
    'messaging.system': 'ferrybox',
    'messaging.operation.name': 'deliver',
    'messaging.operation.type': 'process',
    'messaging.destination.name': destination,
    'messaging.message.id': event.id,
    'ferrybox.batch.size': batch,
    'ferrybox.event.type': event.type,
    'ferrybox.attempt': event.attempt,
  };
  return tracer.startSpan(
    `deliver ${destination}`,
    { kind: SpanKind.CONSUMER, attributes },
    // Never the active context, which is that of whoever started the relay.
    parent ? trace.setSpanContext(ROOT_CONTEXT, parent) : ROOT_CONTEXT,
  );
}
