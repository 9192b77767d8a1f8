/** One broker's rules for the names that messages are sent to. */
export interface Naming {
  /** The option, such as `topic`. */
  readonly option: string;
  /** Completes "It must be". */
  readonly rule: string;
  /** Whether a whole name keeps that rule. */
  allows(name: string, fixed: boolean): boolean;
  /** A value as part of one word of a name, or nothing if it cannot be. With `dotted`, its dots separate words. */
  escape(value: string, dotted: boolean): string | undefined;
}

/** `decodeURIComponent` gives the text back, if `special` matches `%`. */
export function percentEncode(text: string, special: RegExp): string {
  return text.replace(special, (character) =>
    Buffer.from(character).toString('hex').toUpperCase().replace(/../g, '%$&'),
  );
}
