import type { IncomingMessage, ServerResponse } from 'node:http';
import { answer, Problem } from './answer.js';
import { allow } from './request.js';

const FILES = new Map([
  ['/', { name: 'index.html', type: 'text/html; charset=utf-8' }],
  ['/app.js', { name: 'app.js', type: 'text/javascript; charset=utf-8' }],
  ['/app.css', { name: 'app.css', type: 'text/css; charset=utf-8' }],
]);

/** The console's own files. They hold no data, so they need no token. */
export async function servePage(
  request: IncomingMessage,
  response: ServerResponse,
  path: string,
): Promise<void> {
  if (path === '') {
    // The page's own addresses are relative. So is this one, as a proxy may add a prefix.
    const folder = /([^/?]*)(\?|$)/.exec(request.url ?? '')?.[1] ?? '';
    throw new Problem(308, 'The console is at this address with a slash after it.', {
      location: `./${folder}/`,
    });
  }
  const file = FILES.get(path);
  if (!file)
    throw new Problem(
      404,
      'There is no such admin route. The console is at the root of this folder.',
    );
  allow(request, ['GET', 'HEAD']);
  answer(response, file.type, (await import('./page-files.js')).pageFiles()[file.name] ?? '');
}
