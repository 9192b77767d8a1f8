const pending = [];

/** Runs after the current test, last in first out. */
export function defer(cleanUp) {
  pending.push(cleanUp);
}

export async function cleanUpNow() {
  const errors = [];
  while (pending.length > 0) {
    try {
      await pending.pop()();
    } catch (error) {
      errors.push(error);
    }
  }
  if (errors.length > 0) throw errors[0];
}

afterEach(cleanUpNow);
