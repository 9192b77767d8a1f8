import type { Path } from '#core';
import { parseOptions } from '#core/config';
import type { Sink } from '#core/sink';
import { mirrorMarks } from './marks.js';
import { mirrorWriter } from './mirror.js';
import { type RedisOptions, redisOptions } from './options.js';
import { mirrorReader } from './read-mirror.js';
import { redisServer } from './server.js';
import { streamMarks } from './stream-marks.js';
import { streamWriter } from './stream.js';

export function createSink(options: RedisOptions, path: Path): Sink {
  const parsed = parseOptions(redisOptions, options, path);
  const oneKey = parsed.mode === 'stream' && !parsed.perType;
  const { evaluate, keep, secrets, close } = redisServer(parsed, path, oneKey);
  return {
    // Redis serves nobody else while a script runs, so a batch is kept short.
    batchSize: 500,
    timeoutMs: 8000,
    secrets,
    ...(parsed.mode === 'mirror'
      ? {
          keeps: 'mirror',
          write: mirrorWriter(parsed.prefix, keep),
          reader: mirrorReader(parsed.prefix, evaluate),
          marks: mirrorMarks(parsed.prefix, evaluate),
        }
      : { write: streamWriter(parsed, keep), marks: streamMarks(parsed, evaluate) }),
    close,
  };
}
