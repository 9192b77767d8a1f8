import type { VNode } from 'preact';
import type { DestinationStatus } from '#store/reports';
import { type Action, ActionButton } from '../actions/action.js';
import { redrive } from '../actions/flags.js';
import { pauseOrResume } from '../actions/pause.js';
import { verify } from '../actions/verify.js';
import { forOutbox } from '../outbox.js';
import { useSession } from '../session.js';
import { Text } from './text.js';

const COMMAND = /(?<=\b[Rr]un |\bwith )"ferrybox ([^"]+)"/;
const REDRIVE = /^redrive --destination (\S+) --delivered-since (\S+) --delivered-until (\S+)/;

function actionFor(command: string, status: DestinationStatus): Action | undefined {
  const [, to, deliveredSince, deliveredUntil] = REDRIVE.exec(command) ?? [];
  if (to === status.destination)
    return redrive({ destination: to, deliveredSince, deliveredUntil }, status);
  const [name, destination] = command.split(' ');
  if (destination !== status.destination) return undefined;
  if (name === 'resume' && status.pausedAt) return pauseOrResume(status);
  // A verification offers the repair.
  return name === 'verify' && status.keeps ? verify(status) : undefined;
}

/** The status names commands, for the terminal. Where the page can do the same, it has the button. */
export function Reason({ of, children }: { of: DestinationStatus; children: string }): VNode {
  const isViewer = useSession().overview.role !== 'operator';
  const parts = children.split(COMMAND);
  const actions = parts.map((part, index) => (index % 2 ? actionFor(part, of) : undefined));
  return (
    <>
      {parts.map((part, index) => {
        const action = actions[index];
        if (action && isViewer) return <b>{action.verb}</b>;
        if (action) return <ActionButton action={action} />;
        if (index % 2) {
          return (
            <code>
              ferrybox <Text>{forOutbox(part)}</Text>
            </code>
          );
        }
        const [upper, lower] = isViewer
          ? ['Ask an operator to use ', 'ask an operator to use ']
          : ['Use ', 'use '];
        return (
          <Text>
            {actions[index + 1] ? part.replace(/Run $/, upper).replace(/run $/, lower) : part}
          </Text>
        );
      })}
    </>
  );
}
