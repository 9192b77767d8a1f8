import { createHash } from 'node:crypto';
import { type Path, quote } from '#core';
import { durationMs, parseOptions } from '#core/config';
import { type DueEvent, Outage, type Sink, StoreChanged, type WriteContext } from '#core/sink';
import { sourceOf, toCloudEvent } from '../cloud-event.js';
import type { Reply } from '../redis/marks.js';
import { marksKey } from '../redis/options.js';
import { redisServer } from '../redis/server.js';
import { countedMarks, markField, marksInTheWay } from '../redis/stream-marks.js';
import { type BullmqOptions, bullmqOptions } from './options.js';
import { Planner, unknownBullmq } from './planner.js';
import { addJobsLua, QUEUE_MARK_LUA } from './script.js';

export function createSink(options: BullmqOptions, path: Path): Sink {
  const parsed = parseOptions(bullmqOptions, options, path);
  const { evaluate, keep, secrets, close } = redisServer(parsed, path, true);
  const planner = new Planner(parsed);
  const queue = `${parsed.prefix}:${parsed.queue}`;
  // Outside the queue's prefix, where BullMQ would take a key for a job.
  const marks = marksKey(queue);
  const counter = `${queue}:id`;
  const rememberMs = durationMs(parsed.remember);

  async function write(events: readonly DueEvent[], context: WriteContext): Promise<void> {
    const { outboxId, stamp, signal } = context;
    const field = markField(context);
    // Tells this destination's jobs from those that another adds for the same events.
    const sender = createHash('sha256').update(field).digest('hex').slice(0, 12);
    const jobs = events.map((event) => ({
      id: `${event.id}-${event.generation}-${sender}`,
      name: event.type,
      json: toCloudEvent(event, sourceOf(parsed.source, outboxId)),
    }));
    const plans = await planner.plan(jobs);
    const [first] = plans;
    if (!first) return;

    const request = { field, stamp, rememberMs, base: `${queue}:`, width: first.values.length };
    const [what, value] = (await keep(
      signal,
      addJobsLua(first.lua),
      [marks, counter, `${marks}:${sender}`, ...first.keys],
      [
        JSON.stringify(request),
        ...jobs.flatMap(({ id }, at) => [id, ...(plans[at]?.values ?? [])]),
      ],
    )) as Reply | ['unknown', undefined];
    if (what === 0) throw marksInTheWay(marks, value);
    if (what === 'changed') throw new StoreChanged();
    if (what === 'counted') stamp?.counted(Number(value));
    if (what === 'unknown') throw unknownBullmq();
    if (what !== 'failed') return;
    throw new Outage(
      `BullMQ could not add a job. Check that nothing else keeps Redis keys under ${quote(`${queue}:`)}, and that the user may write them`,
      { cause: new Error(String(value)) },
    );
  }

  return {
    // Redis serves nobody else while a script runs, so a batch is kept short.
    batchSize: 250,
    timeoutMs: 8000,
    secrets,
    write,
    marks: countedMarks(QUEUE_MARK_LUA, [marks, counter], evaluate),
    close,
  };
}
