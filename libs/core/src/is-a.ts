/** `instanceof` by name, for a class from a package that may not be installed. */
export function isA(client: object, className: string): boolean {
  const parent = Object.getPrototypeOf(client) as object | null;
  return parent !== null && (parent.constructor.name === className || isA(parent, className));
}

export function hasMethod(value: unknown, name: string): boolean {
  return typeof (Object(value) as Record<string, unknown>)[name] === 'function';
}
