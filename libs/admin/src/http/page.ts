const FILES = new Map([
  ['/', { name: 'index.html', type: 'text/html; charset=utf-8' }],
  ['/app.js', { name: 'app.js', type: 'text/javascript; charset=utf-8' }],
  ['/app.css', { name: 'app.css', type: 'text/css; charset=utf-8' }],
]);

/** The console's own files. They hold no data, so they need no token. */
export async function readPageFile(
  path: string,
): Promise<{ type: string; body: Buffer } | undefined> {
  const file = FILES.get(path);
  return (
    file && {
      type: file.type,
      body: Buffer.from((await import('./page-files.js')).pageFiles()[file.name] ?? ''),
    }
  );
}
