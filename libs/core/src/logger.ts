type LogMethod = (fields: Record<string, unknown>, message: string) => void;

/** The part of pino's interface that Ferrybox uses. */
export interface Logger {
  debug: LogMethod;
  info: LogMethod;
  warn: LogMethod;
  error: LogMethod;
}
