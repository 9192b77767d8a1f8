import type { VNode } from 'preact';
import type { DestinationStatus, Overview } from '#store/reports';
import { ActionButton } from '../actions/action.js';
import { pauseOrResume } from '../actions/pause.js';
import { verify } from '../actions/verify.js';
import { amount, count, perSecond, span } from '../format.js';
import { MEANINGS } from '../meanings.js';
import { Chart } from '../parts/chart.js';
import { Ago, State, TONES } from '../parts/labels.js';
import { Listing } from '../parts/page.js';
import { Reason } from '../parts/reason.js';
import { Text } from '../parts/text.js';
import { href } from '../route.js';

const COLUMNS = ['Destination', 'State', 'Owed', 'Failed', 'Held', 'Lag', 'Rate', 'Verified'];

// Those errors give a destination no state and no lag, so its counts would be left unexplained.
const ENDPOINT_ERRORS =
  "Some customers' endpoints have errors. This does not block the other endpoints.";

export const DestinationList = ({ of }: { of: Overview['destinations'] }): VNode => (
  <Listing name="Destinations" columns={COLUMNS}>
    {of.map((status) => (
      <Destination key={status.destination} status={status} />
    ))}
  </Listing>
);

function Destination({ status }: { status: Overview['destinations'][number] }): VNode {
  const { destination, state, reason, samples, keeps, sideEffect, types } = status;
  const kind = sideEffect ? 'side effect' : keeps;
  const takes = types.join(', ').replace(/^\*$/, 'all event types');
  const hasErrors = status.failed + status.retrying > 0;
  const note = reason ?? (status.hasEndpoints && hasErrors && ENDPOINT_ERRORS);

  return (
    <li class="destination">
      <div class="name">
        <h2>
          <a href={href('events', { destination })}>{destination}</a>
        </h2>
        <p class="quiet" title={`Event types: ${takes}`}>
          {kind && <span title={MEANINGS[kind]}>{kind} · </span>}
          <Text>{takes}</Text>
        </p>
      </div>
      <State of={state} />
      <dl>
        {(['owed', 'failed', 'held'] as const).map((name) => (
          <div key={name} class="amount">
            <dt>{name}</dt>
            <dd>
              {status[name] === 0 ? (
                <span class="quiet">0</span>
              ) : (
                <a
                  class={name === 'owed' ? undefined : TONES[name]}
                  href={href('events', { destination, state: name })}
                  aria-label={`${amount([status], name)} ${name} at ${destination}`}
                >
                  {amount([status], name)}
                </a>
              )}
            </dd>
          </div>
        ))}
        <div class="trend">
          <dt>lag</dt>
          <dd>
            <span>{span(status.lagSeconds)}</span>
            <Chart
              label={`Lag of ${destination}`}
              samples={samples}
              measure="lagSeconds"
              tone={reason ? TONES[state] : 'plain'}
            />
          </dd>
        </div>
        <div class="trend">
          <dt>rate</dt>
          <dd>
            <span>{perSecond(status.rate)}</span>
            <Chart label={`Rate of ${destination}`} samples={samples} measure="rate" tone="busy" />
          </dd>
        </div>
        {keeps && <Verified status={status} />}
      </dl>
      <div class="buttons">
        {status.hasEndpoints && (
          <a class="button plain" href={href('endpoints', { destination })}>
            Endpoints
          </a>
        )}
        {keeps && <ActionButton plain action={verify(status)} subject={destination} />}
        <ActionButton
          plain={!status.pausedAt}
          action={pauseOrResume(status)}
          subject={destination}
        />
      </div>
      {note && (
        <p class={`note ${reason ? TONES[state] : 'plain'}`}>
          <Reason of={status}>{note}</Reason>{' '}
          {hasErrors && (
            <a class="see" href={href('failures', { destination })}>
              See the failures
            </a>
          )}
        </p>
      )}
      {status.divergence && status.divergence !== reason && (
        <p class="note bad">
          <Reason of={status}>{status.divergence}</Reason>
        </p>
      )}
    </li>
  );
}

function Verified({ status: { verifiedAt, differences } }: { status: DestinationStatus }): VNode {
  return (
    <div class="verified">
      <dt>verified</dt>
      <dd class="quiet">
        {verifiedAt ? (
          <>
            <b class={differences ? 'bad' : 'good'}>
              {differences ? count(differences, 'difference') : 'no difference'}
            </b>{' '}
            <Ago at={verifiedAt} />
          </>
        ) : (
          'never'
        )}
      </dd>
    </div>
  );
}
