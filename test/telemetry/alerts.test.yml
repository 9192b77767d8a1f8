# For "promtool test rules". Two relays report the same figures, and "fine" must set off nothing.
rule_files: [../../docs/alerts.yml]
tests:
  - name: nothing is scraped
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 6m
        exp_samples:
          - labels: ALERTS{alertname="FerryboxAbsent", alertstate="firing", severity="critical"}
            value: 1

  - name: the source is down only once no relay reaches it
    interval: 1m
    input_series:
      - { series: 'ferrybox_source_up{job="shop", instance="a"}', values: 0x20 }
      - { series: 'ferrybox_source_up{job="shop", instance="b"}', values: 1x10 0x10 }
    alert_rule_test:
      - { alertname: FerryboxSourceDown, eval_time: 12m }
      - alertname: FerryboxSourceDown
        eval_time: 14m
        exp_alerts:
          - exp_labels: { job: shop, severity: critical }
            exp_annotations:
              summary: No relay gets the status from the source database.
              remedy: The relay's log and /health/ready give the reason.

  - name: an outbox that is up does not hide one that is down
    interval: 1m
    input_series:
      - { series: 'ferrybox_source_up{outbox="acme"}', values: 1x5 }
      - { series: 'ferrybox_source_up{outbox="globex"}', values: 0x5 }
    promql_expr_test:
      - expr: count by (alertname, outbox) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples:
          - { labels: '{alertname="FerryboxSourceDown", outbox="globex"}', value: 1 }

  - name: each trouble sets off its own alert, once
    interval: 1m
    input_series:
      - { series: ferrybox_source_up, values: 1x70 }
      - { series: 'ferrybox_relays{destination="fine"}', values: 2x70 }
      - { series: 'ferrybox_relays{destination="alone"}', values: 0x70 }
      - { series: 'ferrybox_lag_seconds{destination="fine"}', values: 0x65 400x5 }
      - { series: 'ferrybox_lag_seconds{destination="late", instance="a"}', values: 0+60x70 }
      - { series: 'ferrybox_lag_seconds{destination="late", instance="b"}', values: 0+60x70 }
      - { series: 'ferrybox_lag_seconds{destination="paused"}', values: 0+60x70 }
      - { series: 'ferrybox_paused{destination="late"}', values: 0x70 }
      - { series: 'ferrybox_paused{destination="paused"}', values: 1x70 }
      - { series: 'ferrybox_failed_deliveries{destination="fine"}', values: 0x70 }
      - { series: 'ferrybox_failed_deliveries{destination="picky", instance="a"}', values: 3x70 }
      - { series: 'ferrybox_failed_deliveries{destination="picky", instance="b"}', values: 3x70 }
      - { series: 'ferrybox_verification_differences{destination="fine"}', values: 0x70 }
      - { series: 'ferrybox_verification_differences{destination="damaged"}', values: 7x70 }
      - { series: 'ferrybox_diverged{destination="fine"}', values: 0x70 }
      - { series: 'ferrybox_diverged{destination="ahead"}', values: 1x70 }
      - { series: 'ferrybox_stuck{destination="late"}', values: 1x70 }
      - { series: 'ferrybox_owed_deliveries{destination="late"}', values: 9x70 }
      - { series: 'ferrybox_stuck{destination="unfilled"}', values: 1x70 }
      - { series: 'ferrybox_owed_deliveries{destination="unfilled"}', values: 0x70 }
      - { series: 'ferrybox_capture_stuck{table="public.fine"}', values: 0x70 }
      - { series: 'ferrybox_capture_stuck{table="public.dropped"}', values: 1x70 }
      - { series: 'ferrybox_schedule_failing{schedule="verify:fine"}', values: 0x70 }
      - { series: 'ferrybox_schedule_failing{schedule="retention"}', values: 1x70 }
      - series: ferrybox_delivery_latency_seconds_bucket{destination="fine", le="30"}
        values: 0+999x70
      - series: ferrybox_delivery_latency_seconds_bucket{destination="fine", le="60"}
        values: 0+1000x70
      - series: ferrybox_delivery_latency_seconds_bucket{destination="fine", le="+Inf"}
        values: 0+1000x70
      - series: ferrybox_delivery_latency_seconds_bucket{destination="slow", le="30"}
        values: 0+900x70
      - series: ferrybox_delivery_latency_seconds_bucket{destination="slow", le="60"}
        values: 0+1000x70
      - series: ferrybox_delivery_latency_seconds_bucket{destination="slow", le="+Inf"}
        values: 0+1000x70
    promql_expr_test:
      - expr: count by (alertname, destination, schedule, table) (ALERTS{alertstate="firing"})
        eval_time: 68m
        exp_samples:
          - { labels: '{alertname="FerryboxUnserved", destination="alone"}', value: 1 }
          - { labels: '{alertname="FerryboxLagging", destination="late"}', value: 1 }
          - { labels: '{alertname="FerryboxLeftPaused", destination="paused"}', value: 1 }
          - { labels: '{alertname="FerryboxDeliveriesFailed", destination="picky"}', value: 1 }
          - { labels: '{alertname="FerryboxDiverged", destination="ahead"}', value: 1 }
          - { labels: '{alertname="FerryboxStuck", destination="unfilled"}', value: 1 }
          - { labels: '{alertname="FerryboxCaptureStuck", table="public.dropped"}', value: 1 }
          - { labels: '{alertname="FerryboxSlow", destination="slow"}', value: 1 }
          - { labels: '{alertname="FerryboxStoreDiffers", destination="damaged"}', value: 1 }
          - { labels: '{alertname="FerryboxScheduleFailing", schedule="retention"}', value: 1 }
    alert_rule_test:
      - alertname: FerryboxLagging
        eval_time: 20m
        exp_alerts:
          - exp_labels: { destination: late, severity: critical }
            exp_annotations:
              summary: late is 20m 0s behind.
              remedy: '"ferrybox status" gives the reason.'
