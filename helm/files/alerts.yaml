# Prometheus alert rules. They expect a scrape job named fogbroker; the chart puts in its own.
groups:
  - name: fogbroker-service
    rules:
      - alert: FogbrokerDown
        expr: absent(fogbroker_journal_up{job="fogbroker"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No replica of fogbroker can be scraped.
          action: Read the last lines of its log, which name a wrong password, certificate or configuration. If it runs, check what stands between it and Prometheus.

      - alert: FogbrokerRegionHasNoOwner
        expr: max by (namespace, job, region) (fogbroker_region_owned{job="fogbroker"}) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No replica serves region {{ $labels.region }}, so its requests wait.
          action: Check that the replicas can reach PostgreSQL, and that no other deployment uses the same database.

      - alert: FogbrokerJournalFailing
        expr: >-
          fogbroker_journal_up{job="fogbroker"} == 0
          or increase(fogbroker_journal_errors_total{job="fogbroker"}[2m]) > 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot record, and announces nothing until it can."
          action: Free or grow the journal's volume, or bring PostgreSQL back. Decisions resume by themselves.

      - alert: FogbrokerTransportLost
        expr: >-
          fogbroker_transport_up{job="fogbroker"} == 0
          and on (instance, region) fogbroker_region_owned{job="fogbroker"} == 1
          unless on (instance, region) fogbroker_transport_trouble{job="fogbroker", cause="other_seller"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Region {{ $labels.region }} cannot hear or answer on {{ $labels.transport }}.
          action: Check that server, the network policy and the credentials. The broker reconnects by itself, and its log gives the cause.

      - alert: FogbrokerOtherSeller
        expr: >-
          max by (namespace, job, region) (
            fogbroker_transport_trouble{job="fogbroker", cause="other_seller"}
          ) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Another service, with another journal, sells region {{ $labels.region }}, so this one sells nothing.
          action: Stop the service that should not be there. The status page names the other one.

      # An access list can hide every request from a broker that still hears its nodes.
      - alert: FogbrokerRegionSilent
        expr: >-
          sum by (namespace, job, region) (
            increase(fogbroker_gateway_messages_total{job="fogbroker"}[1h])
          ) == 0
          and sum by (namespace, job, region) (
            increase(fogbroker_expected_requests_total{job="fogbroker"}[1h])
          ) >= 9
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Region {{ $labels.region }} has heard from no gateway for an hour, though it expected requests.
          action: Check that the server's access list lets the broker read the region's topics, and that gateways use the same topic prefix.

      - alert: FogbrokerSlowDecisions
        expr: >-
          histogram_quantile(0.99, sum by (namespace, job, region, le) (
            rate(fogbroker_decision_seconds_bucket{job="fogbroker"}[5m])
          )) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: One decision in a hundred in region {{ $labels.region }} takes over 100 ms.
          action: If the journal's commits are slow too, give it a faster disk or a nearer database. Otherwise give the broker more CPU, or split the region.

      - alert: FogbrokerOverloaded
        expr: >-
          sum by (namespace, job, region) (
            rate(fogbroker_decisions_total{job="fogbroker", outcome="overloaded"}[2m])
          ) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Region {{ $labels.region }} turns requests away undecided.
          action: Look for a gateway that floods it. If the traffic is real, split the region and add replicas.

      - alert: FogbrokerConfigurationRefused
        expr: fogbroker_config_ok{job="fogbroker"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refuses its new configuration, and runs on the old one."
          action: Correct the key that its log names. Do so before it restarts, since it cannot start on a refused file.

      - alert: FogbrokerPlanFailing
        expr: fogbroker_plan_ok{job="fogbroker"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Region {{ $labels.region }} cannot build a new plan, so new VMIs and new demand have no effect.
          action: The log and the status page give the cause.

  - name: fogbroker-market
    rules:
      - alert: FogbrokerNothingForSale
        expr: max by (namespace, job, region) (fogbroker_vmis_in_service{job="fogbroker"}) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Region {{ $labels.region }} has no VMI in service, and declines every request.
          action: Run `fogbroker nodes`, which shows what is down, draining or cordoned, and any announcement that was refused.

      - alert: FogbrokerServiceUnserved
        expr: >-
          sum by (namespace, job, region, service) (
            fogbroker_service_vmis{job="fogbroker", state!="offline"}
          ) == 0
          and on (namespace, job, region) fogbroker_vmis_in_service{job="fogbroker"} > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No VMI of region {{ $labels.region }} that runs {{ $labels.service }} is in service.
          action: The status page shows which of its nodes are down or cordoned, and which VMIs have faults.

      - alert: FogbrokerWorkersFailing
        expr: >-
          sum by (namespace, job, region, service) (
            increase(fogbroker_worker_failures_total{job="fogbroker"}[10m])
          ) >= 3
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: In region {{ $labels.region }}, workers of the service {{ $labels.service }} keep failing.
          action: The status page has the latest failure's detail, with the nodes and the gateways that it concerns.

      # A VMI whose workers do not start is tried again now and then, so its fault comes and goes.
      - alert: FogbrokerVmiFault
        expr: >-
          max by (namespace, job, region, node) (
            max_over_time(fogbroker_vmis_faulty{job="fogbroker"}[2m])
          ) > 0
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: Node {{ $labels.node }} of region {{ $labels.region }} has VMIs with faults, which are off sale.
          action: Run `fogbroker nodes` or open the status page, which give each fault in the node's own words.

      - alert: FogbrokerNodeTwins
        expr: max by (namespace, job, region, node) (fogbroker_node_twins{job="fogbroker"}) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Several agents run under the name {{ $labels.node }} in region {{ $labels.region }}, and only one gets leases.
          action: Stop one, or give each a name of its own. The status page names them.

      - alert: FogbrokerNodeLeftCordoned
        expr: max by (namespace, job, region, node) (fogbroker_node_cordoned{job="fogbroker"}) == 1
        for: 1h
        labels: { severity: info }
        annotations:
          summary: Node {{ $labels.node }} of region {{ $labels.region }} has been cordoned for an hour.
          action: When its maintenance is over, run `fogbroker undrain`.

      - alert: FogbrokerLeasesDegraded
        expr: sum by (namespace, job, region) (increase(fogbroker_degraded_total{job="fogbroker"}[15m])) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: In region {{ $labels.region }}, leased VMIs have become slower than their deadlines.
          action: Run `fogbroker nodes` for the measured delays, and look at the load and the network of the node that slowed.

      - alert: FogbrokerDemandMisfit
        expr: max by (namespace, job, region) (fogbroker_demand_misfit{job="fogbroker"}) == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The requests in region {{ $labels.region }} do not fit the demand that it was told.
          action: Set `learn = true` in the region's demand. The status page says what does not fit.

      - alert: FogbrokerNodeDown
        expr: >-
          max by (namespace, job, region, node) (
            fogbroker_node_up{job="fogbroker"}
            and on (instance, region) fogbroker_region_owned{job="fogbroker"} == 1
          ) == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Node {{ $labels.node }} of region {{ $labels.region }} is down, and sells nothing.
          action: Bring the node back and have it send `up`, or take it out of the configuration.

      - alert: FogbrokerNoCapacity
        expr: >-
          sum by (namespace, job, region) (
            rate(fogbroker_decisions_total{job="fogbroker", outcome="no_capacity"}[15m])
          )
          / sum by (namespace, job, region) (rate(fogbroker_decisions_total{job="fogbroker"}[15m]))
          > 0.25
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Over a quarter of the requests in region {{ $labels.region }} find no VMI free.
          action: Look in `fogbroker ledger` for leases that are never released, and set lease_ttl or max_hold. If they are in use, add VMIs.

      # Below the counts in these two, chance alone would halve or double the figure too often.
      - alert: FogbrokerDemandFarFromModel
        expr: >-
          abs(log2(
            sum by (namespace, job, region) (
              increase(fogbroker_decisions_total{job="fogbroker", outcome!="overloaded"}[6h])
            )
            / (sum by (namespace, job, region) (
              increase(fogbroker_expected_requests_total{job="fogbroker"}[6h])
            ) >= 30)
          )) > 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: Over six hours, region {{ $labels.region }} had under half or over twice the requests that its prices assume.
          action: Unless gateways are cut off, set `learn = true` in the region's demand, or update it with `fogbroker fit`.

      - alert: FogbrokerRevenueFarFromModel
        expr: >-
          abs(log2(
            sum by (namespace, job, region, currency) (
              increase(fogbroker_revenue_total{job="fogbroker"}[1d])
            )
            / (sum by (namespace, job, region, currency) (
              increase(fogbroker_expected_revenue_total{job="fogbroker"}[1d])
            ) > 0)
          )) > 1
          and on (namespace, job, region) sum by (namespace, job, region) (
            increase(fogbroker_expected_requests_total{job="fogbroker"}[1d])
          ) >= 100
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: Over a day, region {{ $labels.region }} earned under half or over twice what was expected.
          action: If the number of requests is as expected, the deadlines or the holds are not. Run `fogbroker fit` on recent traffic, and `fogbroker simulate` on the result.
