# The whole graph at toy size. It shows that the workflow runs; its scores mean nothing.
watermark: "quick preset: toy sizes, not results"
remark: "Quick preset: toy data and a few training steps. These are not results."
departures:
  training: The quick preset cuts the data and the training to almost nothing.

systems:
  psbse:
    train: 4000
    test_start: 4000
    test: 1500
    recipes:
      all: &toy
        dt: 0.03
        warm_up: 50
        pretrain_steps: 10
        steps: 10
        ramp_steps: 0
        residual_steps: 10
        validation: 0.2
        folds: 0
        forecast_windows: 8
        integrator: midpoint
        stride: 3
        da_window: 60
        da_warm_up: 20
        decode_every: 4
  lorenz96:
    train: 1600
    test_start: 1600
    test: 500
    recipes:
      all: {<<: *toy, stride: 5, forecast_windows: 2}
  enso:
    train: 14400
    test: 5400
    leads: {rows: [360, 5000]}
    recipes:
      all: {<<: *toy, dt: 0.003, stride: 30, warm_up: 360, validation: 0.1}

own_data:
  all: {steps: 10, folds: 0}

sweeps:
  latent: {values: [2, 10]}

truth: {members: 20, enkbf_runs: 3, enso_filter_years: 3, enso_filter_noise: 0.1}

comparisons:
  cgkn: {steps: 10, folds: 0}
  lstm: {steps: 20}
  paper_ring: {steps: 10, pretrain_steps: 10, folds: 0}
  learned_enkf: {members: 20, steps: 20}
  "true": {members: 20, enso_years: 6}
  cases:
    enso_field: {train: 1440, test: 540}
    ks_8: &short {train: 600, test: 200}
    ks_4_noisy: *short
    pacific_sst: *short
    lorenz63_dapper: *short
    air_quality: *short
    transformer: *short
    buoy: *short
    irish_wind: *short
    ks_moving: *short
    pacific_moving: *short
    pacific_clouds: *short
    lorenz96_noisy: &ring {<<: *short, warm_up: 60}
    lorenz96_dapper: *ring
    kolmogorov: &grid {train: 300, test: 100, peers: [interpolation]}
    basin: *grid
    era5_clouds_30: &cloudy {train: 120, test: 24}
    era5_clouds_70: *cloudy
    era5_cloudy_training: *cloudy

demonstrations:
  - {system: enso_monthly, rows: 300, cycles: year, truth_every: 2}
  - {system: driven_pendulum, rows: 300, inputs: torque}
  - {system: ks_4_noisy, damage: dead_sensor}

figures:
  fig3_1: {window: [10, 40]}
  fig3_2: {window: [42, 52]}
  fig3_3: {window: [6, 16]}
  fig3_4: {window: [17, 21]}
  fig3_5: {window: [17, 21]}
  fig3_6: {window: [0, 40]}
  fig3_7: {window: [2, 13]}
  fig3_8: {window: [2, 13]}
  fig3_9: {window: [2, 13]}

resources:
  simulate: {mem_mb: 1000, minutes: 5}
  train: {mem_mb: 1500, minutes: 5}
  evaluate: {mem_mb: 1500, minutes: 5}
