# Prometheus alert rules for Ferrybox. telemetry.md explains the metrics.
# Every relay reports the source's figures, so these take the max of them and never the sum.
# The label outbox is there only with the option "outboxes".
groups:
  - name: ferrybox
    rules:
      - alert: FerryboxAbsent
        expr: absent(ferrybox_source_up)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No relay is being scraped, so events may be piling up unseen.
          remedy: Check that a relay runs, and that Prometheus reaches its /metrics.

      - alert: FerryboxSourceDown
        expr: max by (job, outbox) (ferrybox_source_up) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No relay gets the status from the source database.
          remedy: The relay's log and /health/ready give the reason.

      - alert: FerryboxUnserved
        expr: max by (job, outbox, destination) (ferrybox_relays) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: No relay serves {{ $labels.destination }}.
          remedy: Add it to a relay's configuration, or remove it with "ferrybox destinations".

      - alert: FerryboxLagging
        expr: >-
          max by (job, outbox, destination) (ferrybox_lag_seconds) > 300
          unless max by (job, outbox, destination) (ferrybox_paused) == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.destination }} is {{ $value | humanizeDuration }} behind.'
          remedy: '"ferrybox status" gives the reason.'

      - alert: FerryboxDeliveriesFailed
        expr: max by (job, outbox, destination) (ferrybox_failed_deliveries) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.destination }} has failed deliveries: {{ $value }}.'
          remedy: Fix the cause and run "ferrybox redrive", or run "ferrybox skip".

      - alert: FerryboxDiverged
        expr: max by (job, outbox, destination) (ferrybox_diverged) == 1
        labels: { severity: critical }
        annotations:
          summary: The store of {{ $labels.destination }} holds events that the source does not have.
          remedy: '"ferrybox status" says why. Acknowledge it with "ferrybox restored".'

      # What is owed and stuck sets off FerryboxLagging instead.
      - alert: FerryboxStuck
        expr: >-
          max by (job, outbox, destination) (ferrybox_stuck) == 1
          unless max by (job, outbox, destination) (ferrybox_owed_deliveries) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.destination }} needs an operator, although nothing is owed to it.'
          remedy: '"ferrybox status" gives the reason.'

      - alert: FerryboxCaptureStuck
        expr: max by (job, outbox, table) (ferrybox_capture_stuck) == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The captured table {{ $labels.table }} may be missing events.
          remedy: '"ferrybox capture list" gives the reason and the remedy.'

      - alert: FerryboxLeftPaused
        expr: max by (job, outbox, destination) (ferrybox_paused) == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.destination }} has been paused for an hour.'
          remedy: Run "ferrybox resume {{ $labels.destination }}".

      - alert: FerryboxSlow
        expr: >-
          histogram_quantile(0.99,
            sum by (job, outbox, destination, le) (rate(ferrybox_delivery_latency_seconds_bucket[5m]))) > 30
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: One event in a hundred takes over 30 s to reach {{ $labels.destination }}.
          remedy: If its calls are slow, raise its concurrency. If they err, see "ferrybox status".

      - alert: FerryboxStoreDiffers
        expr: max by (job, outbox, destination) (ferrybox_verification_differences) > 0
        labels: { severity: warning }
        annotations:
          summary: 'Rows of {{ $labels.destination }} differ from the outbox: {{ $value }}.'
          remedy: Run "ferrybox verify {{ $labels.destination }} --repair", and then verify again.

      - alert: FerryboxScheduleFailing
        expr: max by (job, outbox, schedule) (ferrybox_schedule_failing) == 1
        labels: { severity: warning }
        annotations:
          summary: The last run of {{ $labels.schedule }} failed.
          remedy: The table scheduled_runs has its error.
