type LogMethod = (fields: Record<string, unknown>, message: string) => void;

/** The part of pino's interface that Ferrybox uses. */
export interface Logger {
  debug: LogMethod;
  info: LogMethod;
  warn: LogMethod;
  error: LogMethod;
}

/** Names the outbox in every line, if it has a name. */
export function ofOutbox(logger: Logger, outbox: string | undefined): Logger {
  if (outbox === undefined) return logger;
  const at =
    (level: keyof Logger): LogMethod =>
    (fields, message) =>
      logger[level]({ outbox, ...fields }, message);
  return { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
}
