import {
  type Context,
  context,
  createTraceState,
  isSpanContextValid,
  ROOT_CONTEXT,
  type Span,
  type SpanContext,
  SpanStatusCode,
  trace,
  type Tracer,
  type TracerProvider,
} from '@opentelemetry/api';
import { describeError } from '../describe-error.js';
import type { DueEvent, TraceHeaders } from '../sink/sink.js';
import { Unstorable } from '../json/to-json.js';
import { type NewEvent, withOptions } from './new-event.js';

const NAME = 'ferrybox';
const TRACEPARENT = /^(?!ff)[\da-f]{2}-([\da-f]{32})-([\da-f]{16})-([\da-f]{2})(?:-|$)/;

/** By the headers, which stay the same object when a sink copies its event. */
const contexts = new WeakMap<TraceHeaders, Context>();

/** Nothing until an SDK is registered, so that callers can leave out all their work. */
export function sdkTracer(): Tracer | undefined {
  const provider: TracerProvider & { getDelegateTracer?(name: string): Tracer | undefined } =
    trace.getTracerProvider();
  return provider.getDelegateTracer ? provider.getDelegateTracer(NAME) : provider.getTracer(NAME);
}

/** Always W3C's form, whatever the application's propagator: it is stored, and baggage must not be. */
function headersOf(span: Span | undefined): TraceHeaders | undefined {
  const ids = span?.spanContext();
  if (!ids || !isSpanContextValid(ids)) return undefined;
  const traceparent = `00-${ids.traceId}-${ids.spanId}-0${ids.traceFlags & 1}`;
  const tracestate = ids.traceState?.serialize();
  return tracestate ? { traceparent, tracestate } : { traceparent };
}

/** The span that metadata or a message names, unless it names none or is malformed. */
export function parentIn({
  traceparent,
  tracestate,
}: Partial<Record<keyof TraceHeaders, unknown>>): SpanContext | undefined {
  const [, traceId = '', spanId = '', flags = ''] =
    (typeof traceparent === 'string' ? TRACEPARENT.exec(traceparent) : null) ?? [];
  const traceState = typeof tracestate === 'string' ? createTraceState(tracestate) : undefined;
  const parent = { traceId, spanId, traceFlags: parseInt(flags, 16), traceState, isRemote: true };
  return isSpanContextValid(parent) ? parent : undefined;
}

/** The event with a trace context in its metadata, by default the active one. Its own wins. */
export function withTrace(event: NewEvent, headers = headersOf(trace.getActiveSpan())): NewEvent {
  if (!headers || 'traceparent' in (JSON.parse(event.metadataJson ?? '{}') as object)) return event;
  try {
    return withOptions(event, { metadata: { ...headers } });
  } catch (error) {
    // Metadata at its limit must not be refused because tracing is on.
    if (error instanceof Unstorable) return event;
    throw error;
  }
}

/** The event as a sink gets it while `span` is the span of its delivery. */
export function inSpan(event: DueEvent, span: Span): DueEvent {
  const headers = headersOf(span);
  if (!headers) return event;
  contexts.set(headers, trace.setSpan(ROOT_CONTEXT, span));
  return Object.freeze({ ...event, trace: headers });
}

/** Runs `work` inside the span of the event's delivery, if it has one. */
export function inTraceOf<T>(event: Pick<DueEvent, 'trace'>, work: () => T): T {
  const own = event.trace && contexts.get(event.trace);
  return own ? context.with(own, work) : work();
}

/** What a span says of an error. The exception itself is not recorded, as it may hold secrets. */
export interface SpanError {
  readonly type: string;
  readonly message: string;
}

export function spanError(cause: unknown, secrets?: readonly string[]): SpanError {
  const { name } = Object(cause) as { name?: unknown };
  const type = typeof name === 'string' && /^\w{1,64}$/.test(name) ? name : '_OTHER';
  return { type, message: describeError(cause, secrets) };
}

export function endSpan(span: Span, error?: SpanError): void {
  try {
    if (error) {
      span.setAttribute('error.type', error.type);
      span.setStatus({ code: SpanStatusCode.ERROR, message: error.message });
    }
    span.end();
  } catch {
    // A span processor that throws must not turn work that is done into an error.
  }
}
