# What every preset shares: the paper's data, networks and scoring. A preset is laid over this
# file, and your own settings over both. docs/configuration.md explains each key.
preset: full
seeds: [0]
device: auto
threads: 1
remark: The columns marked "paper" are the paper's own values.
watermark: ""
start_from: ""
figure_width: 9
figure_formats: [pdf]

resources:
  simulate: {mem_mb: 1500, minutes: 5}
  train: {mem_mb: 2500, minutes: 30}
  evaluate: {mem_mb: 2000, minutes: 10}

systems:
  psbse:
    seed: 0
    train: 80000
    test_start: 80000
    test: 20000
    recipes:
      all:
        latent: 10
        autoencoder: [32, 64, 64, 32]
        eta: [16, 32, 64, 16]
        dnn: [16, 32, 64, 128, 64, 16]
        residual_net: [16, 32, 32, 16]
        horizon: 10
        warm_up: 300
      cgreg:
        <<: &regression {standardise: false, scheme: euler, dt: 0.01, sigma2: 0}
        threshold: 0.1
        intercept: false
  lorenz96:
    seed: 0
    train: 30000
    test_start: 30000
    test: 20000
    leads: {rows: [9980, 14981], spacing: 10, every: 5, count: 8}
    recipes:
      all:
        layout: ring
        latent: 6
        autoencoder: [32, 64, 64, 32]
        eta: [16, 32, 16]
        dnn: [16, 32, 16]
        residual_net: [16, 32, 32, 32, 16]
        horizon: 20
        warm_up: 200
      koopnet: {latent: 5}
      cgreg: {<<: *regression, threshold: 0.01}
  enso:
    seed: 0  # The test run takes the next seed.
    train: 720000
    test: 720000
    leads: {rows: [360000, 396000], spacing: 10, every: 30, count: 12, variable: T_E}
    recipes:
      all:
        latent: 10
        autoencoder: [32, 64, 64, 64, 32]
        eta: [16, 32, 64, 64, 16]
        dnn: [16, 32, 64, 128, 128, 64, 16]
        residual_net: [16, 32, 32, 16]
        horizon: 360
        warm_up: 1440
        unscored: [a_p]
        latent_weight: 0
      cgreg:
        <<: *regression
        threshold: 0.005
        thresholds: {a_p: 0.001, H_W: 0.1, H_C: 0.1, H_E: 0.1}
        dt: 0.002777777777777778

experiments:
  psbse_x: {system: psbse, observed: [x]}
  psbse_y: {system: psbse, observed: [y]}
  psbse_z: {system: psbse, observed: [z]}
  lorenz96: {system: lorenz96, observed: ["x_*[13579]"]}
  enso: {system: enso, observed: [T_W, T_C, T_E, a_p]}

# Recipes for experiments on your own data, over the defaults that come from the data.
own_data: {}

# Model classes of your own.
models: {}

# Each sweep is an optional target, sweep_NAME.
sweeps:
  latent: {experiment: psbse_x, setting: latent, values: [2, 5, 10, 20, 50]}

truth:
  members: 100
  enkbf_runs: 10
  enso_filter_years: 200
  enso_filter_noise: 0.01

# Variants of CGKN on psbse_x, for the optional target `ablations`.
ablations:
  no_DA_loss: {da_weight: 0}
  no_latent_loss: {latent_weight: 0}
  latent_2: {latent: 2}
  latent_5: {latent: 5}
  latent_20: {latent: 20}

# The optional target `authors`: the files of their pre-trained and their final CGKN, which are
# looked for in CGKN_EXTERNAL_DATA. They published no first stage for PSBSE, so its σ₁ is stated.
authors:
  psbse_x:
    weights: [published/PSBSE_CGKN_dimz10_stage2.pt]
    recipe: {sigma1: 0.296832}
  lorenz96:
    weights: [published/lorenz96_cgkn_stage1.pt, published/lorenz96_cgkn_stage2.pt]
  enso:
    weights: [published/enso_cgkn_stage1.pt, published/enso_cgkn_stage2.pt]

# The optional target `comparisons`. A case's `file` is looked for in CGKN_EXTERNAL_DATA.
# `development` marks the cases on which the defaults of cgkn.fit were chosen.
comparisons:
  cgkn: {}
  lstm: {steps: 3000}
  learned_enkf: {members: 100, steps: 14000}  # Stated, so that no trial cuts its training short.
  "true": {members: 100, enso_years: 50}
  cases:
    enso_field:
      <<: &simulated {development: true, peers: [ridge, lstm, learned_enkf, "true"]}
      train: 72000
      test: 18000
      warm_up: 144
    ks_8: &waves {<<: *simulated, train: 20000, test: 2000, warm_up: 100}
    ks_4_noisy: *waves
    lorenz63_dapper: {<<: *simulated, train: 20000, test: 2000, warm_up: 64}
    pacific_sst: &pacific
      <<: &real {development: true, peers: [ridge, lstm]}
      train: 1500
      test: 406
      warm_up: 12
      file: observations/kaplan_sst_pacific.nc
    air_quality: {<<: *real, train: 7017, test: 2340, warm_up: 48, file: observations/AirQualityUCI.csv}
    transformer: {<<: *real, train: 13065, test: 4355, warm_up: 48, file: observations/ETTh1.csv}
    buoy: {<<: *real, train: 6588, test: 2196, warm_up: 48, file: observations/ndbc_stdmet_2020.txt}
    irish_wind: {<<: *real, train: 5113, test: 1461, warm_up: 12, file: observations/irish_wind.csv}
    ks_moving: {<<: *waves, peers: [interpolation, learned_enkf, "true"]}
    pacific_moving: {<<: *pacific, peers: [interpolation]}
    pacific_clouds: {<<: *pacific, peers: [interpolation, dineof]}
    lorenz96_noisy: &ring
      <<: &local {development: true, peers: [interpolation, "true"]}
      train: 40000
      test: 2000
      warm_up: 400
    lorenz96_dapper: {<<: *ring, train: 20000, peers: [paper_ring, interpolation, "true"]}
    kolmogorov: {<<: *local, train: 4000, test: 200, warm_up: 60}
    basin: {<<: *local, train: 3000, test: 200, warm_up: 60}
    era5_clouds_30: &cloudy
      <<: &gappy {development: true, peers: [interpolation], warm_up: 0}
      train: 576
      test: 168
      file: observations/era5_uk_t2m.nc
    era5_clouds_70: *cloudy
    era5_cloudy_training: *cloudy
    sea_ice: {<<: *gappy, train: 96, test: 24, file: observations/sea_ice.nc}
    us_outages: &network
      <<: *gappy
      peers: [interpolation, neighbours]
      train: 1096
      test: 365
      file: observations/noaa_stations_tmax.nc
    us_late_station: *network
    aqi36: {<<: *network, train: 8759, test: 8016, file: observations/aqi36.nc}
    era5_uk:
      <<: &unseen {development: false, peers: [ridge, lstm], warm_up: 12}
      train: 576
      test: 168
      file: observations/era5_uk_t2m.nc
    pacific_slp: {<<: *unseen, train: 1200, test: 336, file: observations/hadslp2_pacific.nc}
    us_stations: {<<: *unseen, train: 1096, test: 365, file: observations/noaa_stations_tmax.nc}
  caption: >-
    The ENSO thermocline field. The regression of figure 3.9 loses the eastward Kelvin waves even
    when it is given the true regional means. CGKN, fitted to the whole field, keeps them. The
    NRMSEs cover the whole test part.
  turbulence_caption: >-
    Kolmogorov flow on 64 × 64 cells. A local model, learned from the training fields alone,
    estimates it from the readings of a lattice of sensors up to that time.

# The optional target `guards`: the most training rows that it uses of each of these cases.
guards:
  rows: 7000
  cases: [ks_4_noisy, lorenz63_dapper, pacific_sst, air_quality, transformer, buoy, irish_wind]

# The optional target `demonstrations`.
demonstrations:
  - {system: lorenz63, rows: 400}
  - {system: lorenz63, rows: 8000}
  - {system: lorenz63, rows: 8000, truth_every: 10}
  - {system: predator_prey, rows: 400}
  - {system: predator_prey, rows: 2500}
  - {system: enso_monthly, rows: 480}
  - {system: enso_monthly, rows: 2400}
  - {system: enso_monthly, rows: 2400, cycles: year}
  - {system: driven_pendulum, rows: 2500}
  - {system: driven_pendulum, rows: 2500, inputs: torque}
  - {system: ks_4_noisy, damage: none}
  - {system: ks_4_noisy, damage: half_missing}
  - {system: ks_4_noisy, damage: dead_sensor}
  - {system: ks_4_noisy, damage: stuck_sensor}
  - {system: ks_4_noisy, damage: spikes}
  - {system: enso_field, damage: none}
  - {system: enso_field, damage: dead_sensor}
  - {system: enso_field, damage: stuck_sensor}
  - {system: enso_field, damage: spikes}

departures:
  data: >-
    PSBSE is the authors' exact data set. Lorenz 96 and ENSO are fresh simulations, because theirs
    cannot be regenerated, so those scores differ from the paper's by a few per cent by chance alone.
  enso: >-
    The ENSO solver is our own. It adds terms and parameters that the paper's appendix omits.
  truth: >-
    The EnKBF's score is the median of several seeds; where it diverges, a note gives the score
    with a damped gain. The paper does not say how the true ENSO
    model's forecast starts, so both a regressed and the exact start are given. Its DA score, which
    the paper lacks, is from a square-root ensemble filter on the first part of the test set.
  cgreg: >-
    The CG-Reg thresholds for psbse_y and psbse_z are those published for psbse_x.
  figures: >-
    Figure 3.7(a) shows the NRMSE itself, and a lead of N days takes N steps. Figures 2.1 and 2.2
    are our own. Dashed lines in figures 3.2(d) and 3.7(a) show what the authors' scripts draw for
    CG-Reg. The figures keep the paper's bands; the calibrated band is scored beside them.
