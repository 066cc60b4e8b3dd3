# The paper's data, networks, loss terms and metrics, with a cheaper optimisation.
# These settings were chosen on the last tenth of each training set.
remark: >-
  The paper's data sizes and networks, trained by a cheaper recipe than the paper's (discrete
  filter, learned noise levels, SOAP). Lorenz 96 and ENSO are fresh simulations. The columns marked
  "paper" are the paper's own values.
departures:
  filter: >-
    CGKN and KoopNet use the exact Kalman filter of the Euler-discretised model, whose covariance
    stays positive, in place of forward Euler on the Riccati equation. CG-Reg keeps the paper's.
  training: >-
    The networks train for a few thousand steps of SOAP, not 10 000 of Adam, on standardised data,
    with shorter windows, coarser integrator steps and other loss weights. The last tenth of each
    training set is held out, and chooses the checkpoint.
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
        da_window: 1300
        da_warm_up: 300
        decode_every: 5
        sigma2: 0.5
  lorenz96:
    recipes:
      all:
        dt: 0.03
        pretrain_steps: 5000
        steps: 2000
        validate_every: 500
        da_weight: 2
        forecast_windows: 8
        stride: 5
        da_window: 100
        da_warm_up: 20
        da_start: encoded
        decode_every: 4
        filter_bits: 32
  enso:
    recipes:
      all:
        dt: 0.008
        pretrain_steps: 300
        steps: 2000
        validate_every: 500
        da_weight: 5
        forecast_windows: 48
        integrator: midpoint
        stride: 30
        da_window: 2000
        da_warm_up: 540
        decode_every: 10
        sigma2: 0.2

resources:
  simulate: {mem_mb: 2500, minutes: 10}
  train: {mem_mb: 2500, minutes: 30}
  evaluate: {mem_mb: 3000, minutes: 15}
  draw: {mem_mb: 2000, minutes: 10}
