# The region that the chart serves until it is given one.
open_fleet: true
policy: steady
other_delay_ms: 0.1
demand:
  # The rest of the demand is only a first guess.
  learn: true
  rate: 2/s
  mean_hold: 8s
  deadlines_ms: [20, 10, 5, 2, 1]
  weights: [0.3, 0.3, 0.2, 0.15, 0.05]
nodes:
  edge-1:
    rtt_ms: 0.1
    vmis: { a: 0.25, b: 0.4, c: 0.6, d: 1.2 }
  edge-2:
    rtt_ms: 0.6
    vmis: { a: 0.3, b: 0.7, c: 1.5, d: 3.0 }
  metro:
    rtt_ms: 2.5
    vmis: { a: 0.5, b: 1.0, c: 2.0, d: 4.0 }
