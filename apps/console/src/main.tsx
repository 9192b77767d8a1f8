import { render } from 'preact';
import { App } from './app.js';
import { takeTokenFromAddress } from './token.js';
import './styles/index.css';

takeTokenFromAddress();
// A link with a token, opened where the console is showing, does not load the page by itself.
addEventListener('hashchange', () => {
  if (takeTokenFromAddress()) location.reload();
});

render(<App />, document.getElementById('app') ?? document.body);
