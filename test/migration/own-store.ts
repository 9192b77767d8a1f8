import { range } from '../support/wait.js';

/** A monolith in memory, as a user would describe theirs. */
export function ownStore(size) {
  const [rows, marks, log] = [new Map(), new Map(), []];
  const state = { fenced: false, beforeAnswer: async () => {}, page: {} };
  const put = (id, fields) =>
    rows.set(id, { id, visits: '0', boss: null, ...rows.get(id), ...fields });
  for (const n of range(size)) put(String(n), { full_name: `P${n}` });
  let [turn, serial] = [Promise.resolve(), 1000];
  const store = {
    name: 'people',
    secrets: ['s3cret-word'],
    source: {
      live: true,
      async *pages() {
        yield { entries: [...rows.values()].map((row, at) => ({ line: at + 1, row })) };
      },
    },
    idOf: (row) => row.id,
    read: async (ids) => new Map(ids.filter((id) => rows.has(id)).map((id) => [id, rows.get(id)])),
    reserveId: async () => String(++serial),
    readMarks: async (ids) => ids.flatMap((id) => marks.get(id) ?? []),
    write: (ids, decide) =>
      (turn = turn
        .catch(() => {})
        .then(async () => {
          const now = ids.map(
            (legacyId) => marks.get(legacyId) ?? { legacyId, epoch: 0, version: 0n, floor: 0n },
          );
          for (const { mark, columns } of await decide(now)) {
            marks.set(mark.legacyId, mark);
            if (columns === null) rows.delete(mark.legacyId);
            else if (columns) put(mark.legacyId, { ...columns, visits: String(columns.visits) });
          }
        })),
    fence: {
      install: async () => void (state.fenced = true),
      remove: async () => void (state.fenced = false),
      check: async () => expect(state.fenced).toBe(true),
      countHandedOver: async () => [...marks.values()].filter(({ epoch }) => epoch % 2).length,
    },
    capture: () => ({
      install: async () => String(log.length),
      remove: async () => {},
      async next(position) {
        const page = {
          changes: log.slice(Number(position)),
          position: String(log.length),
          ...state.page,
        };
        await state.beforeAnswer();
        return page;
      },
    }),
    close: async () => {},
  };
  function write(legacyId, fields) {
    put(legacyId, fields);
    log.push({ legacyId, operation: 'update' });
  }
  return { store, rows, state, write };
}
