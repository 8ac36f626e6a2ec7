# The keys of the agent's file, by which the chart refuses a misspelt one before any pod changes.
node:
  - region
  - name
  - rtt_ms
  - rtt_to
  - run
  - vmis
  - ready_when
  - start_timeout_s
  - heartbeat_s
  - measure_every_s
  - measure_timeout_s
  - stop_grace_s
  - drain_timeout_s
  - offline_timeout_s
vmi: [address, processing_ms, probe, reserved_for]
