import { Admin } from 'ferrybox/admin';

/** Resolves once it has verified the store, which has to match in all of its rows. */
export async function start({ sourceUrl, destinations, rows }) {
  const admin = new Admin({ database: sourceUrl, destinations });
  const report = await admin.verify({ destination: 'main' });
  if (!report.matches || report.checked !== rows) throw new Error(JSON.stringify(report));
  return () => admin.close();
}
