export type Path = readonly PropertyKey[];

const SHOWN_STEPS = 12;

/** Writes a path as it would be in code: `payload.lines[0].sku`. */
export function formatPath(path: Path): string {
  const steps = path.slice(0, SHOWN_STEPS).map((step) => {
    if (typeof step !== 'string') return `[${String(step)}]`;
    return /^[A-Za-z_$][\w$-]{0,63}$/.test(step) ? `.${step}` : `[${quote(step)}]`;
  });
  return steps.join('').replace(/^\./, '') + (path.length > SHOWN_STEPS ? '...' : '');
}

/** A user's text inside a message: quoted, escaped and short. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 80 ? `${text.slice(0, 77)}...` : text);
}

const SHOWN_ISSUES = 5;

/** zod's issues as one line that names each field. */
export function formatIssues(
  issues: readonly { path: Path; message: string }[],
  root: Path = [],
): string {
  const shown = issues.slice(0, SHOWN_ISSUES).map(({ path, message }) => {
    const field = formatPath([...root, ...path]);
    return field === '' ? message : `${field}: ${message}`;
  });
  const more = issues.length - shown.length;
  return shown.join('; ') + (more > 0 ? `; and ${more} more` : '');
}
