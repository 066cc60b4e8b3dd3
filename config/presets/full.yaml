# The paper's data, network sizes, loss terms and metrics, with a cheaper optimisation.
# These settings were chosen on the last tenth of each training set.
remark: >-
  The paper's data and network sizes, trained by a cheaper recipe than the paper's (discrete
  filter, learned noise levels, SOAP). Lorenz 96 and ENSO are fresh simulations, and most of their
  networks have SiLU units. The columns marked "paper" are the paper's own values.
departures:
  filter: >-
    CGKN and KoopNet use the exact Kalman filter of the Euler-discretised model, whose covariance
    stays positive, in place of forward Euler on the Riccati equation. CG-Reg keeps the paper's.
    On Lorenz 96 their covariance is cut off two sites out, and observations are taken one by one.
    After training it is stepped only every few rows, as far as that costs under 1 % on validation.
  units: >-
    On Lorenz 96 and ENSO the networks have SiLU units in place of the paper's ReLUs, except
    KoopNet on Lorenz 96, which validates better with ReLUs.
  training: >-
    The networks train for a few thousand steps of SOAP, not 10 000 of Adam, on standardised data,
    with shorter windows, coarser integrator steps and other loss weights. The last tenth of each
    training set is held out, and chooses the checkpoint; CGKN with z observed keeps its last.
  symmetry: >-
    With y observed, every learned model also trains and validates on the mirror image of the data,
    (x, z) → (−x, −z). That is a symmetry of PSBSE, which the paper's models are not told.
  noise: >-
    σ₁ starts from the quadratic variation of a pre-trained model, as in the paper. Then σ₁ and σ₂
    are learned, one level for each variable, and the pre-trained networks are kept.

systems:
  psbse:
    recipes:
      all:
        dt: 0.03
        pretrain_steps: 300
        steps: 1500
        validate_every: 100
        forecast_weight: 10
        autoencoder_weight: 3
        forecast_windows: 200
        integrator: midpoint
        stride: 3
        da_window: 700
        da_windows: 2
        da_warm_up: 200
        decode_every: 5
        sigma2: 0.5
        filter_bits: 32
  lorenz96:
    recipes:
      all:
        dt: 0.03
        validate_every: 500
        forecast_windows: 8
        stride: 5
        decode_every: 4
        covariance_every: 0
        filter_bits: 32
      cgkn:
        activation: silu
        localisation_radius: 2
        dt: 0.05
        pretrain_steps: 5000
        steps: 4000
        autoencoder_weight: 0.3
        latent_weight: 0.3
        da_weight: 2.0
        forecast_windows: 12
        da_window: 170
        da_warm_up: 30
        da_start: encoded
      koopnet:  # Started from the encoded truth, it learns a filter that cannot start from zero.
        localisation_radius: 2
        pretrain_steps: 1000
        steps: 2000
        learning_rate: 0.01
        forecast_windows: 12
        da_window: 160
        da_warm_up: 60
        sigma2: 1.0
      dnn: {activation: silu, steps: 4000}
  enso:
    recipes:
      all:
        activation: silu
        dt: 0.008
        pretrain_steps: 500
        steps: 6000
        learning_rate: 0.01
        weight_decay: 0.05
        validate_every: 500
        da_weight: 5
        forecast_windows: 144
        integrator: midpoint
        stride: 30
        da_window: 1600
        da_warm_up: 540
        decode_every: 10
        sigma2: 0.2
        filter_bits: 32
      cgkn: {weight_decay: 0.01}
      koopnet: {steps: 2500, forecast_windows: 96}
      dnn: {pretrain_steps: 0, steps: 3000, learning_rate: 0.005, forecast_windows: 96}

experiments:
  psbse_x:
    recipes:
      koopnet: &long_window {da_window: 1300, da_windows: 1, da_warm_up: 300}
  psbse_y:
    recipes:
      all: {mirrored: [x, z]}
      cgkn: {steps: 1000}
      koopnet: {steps: 1000, da_weight: 0.1, learning_rate: 0.005}
  psbse_z:
    recipes:
      cgkn:
        <<: *long_window
        learning_rate: 0.01
        weight_decay: 0.1
        keep: last  # The last weights cross-validate better than the best of fifteen.
      koopnet: *long_window
