# The published recipe. docs/performance.md has its projected cost for each experiment.
remark: Trained by the published recipe. The columns marked "paper" are the paper's own values.
departures:
  training: >-
    The DNN gets CGKN's forecast windows and steps, and the residual net 10 000 steps.
    Test forecasts take one RK4 step a sample. With no validation part, the calibrated band is
    fitted on the training set.
  solver: >-
    The authors take RK4 steps of 0.001 in training, and so does PSBSE here. Lorenz 96 takes 5 steps
    in a forecast window (its KoopNet and DNN 19) and ENSO 36 (its KoopNet 90, its DNN 180), and a
    cubic spline gives the samples between them.
    That changes the gradient by less than 1 %, in the median of five batches.

systems:
  psbse:
    recipes:
      all: &published
        standardise: false
        dt: 0.01
        scheme: euler
        optimiser: adam
        learning_rate: 0.001
        noise_learning_rate: 0
        schedule: constant  # As in the authors' scripts; the paper says cosine.
        ramp_steps: 0
        clip: 0
        filter_bits: 32
        validation: 0
        pretrain_steps: 200000  # 500 epochs
        one_step_batch: 200
        reinitialise: true
        steps: 10000
        forecast_windows: 400
        integrator: rk4
        substeps: 10
        da_window: 5000
        da_warm_up: 300
        sigma2: 0.8
        residual_steps: 10000
      dnn: &no_pretraining {pretrain_steps: 0, reinitialise: false}
  lorenz96:
    recipes:
      all:
        <<: *published
        pretrain_steps: 75000
        substeps: 0.25
        accumulate: 8
        da_window: 6000
        da_warm_up: 200
        sigma2: 1.0
      koopnet: {substeps: 1}
      dnn: {<<: *no_pretraining, substeps: 1}
  enso:
    recipes:
      all:
        <<: *published
        standardise: true
        dt: 0.002777777777777778
        schedule: cosine
        pretrain_steps: 360000
        one_step_batch: 1000
        forecast_windows: 1000
        substeps: 0.1
        accumulate: 4
        da_window: 14400
        da_warm_up: 1440
        sigma2: 0.2
      koopnet: {substeps: 0.25}
      dnn: {<<: *no_pretraining, substeps: 0.5}

resources:
  train: {mem_mb: 12000, minutes: 2880}  # The longest jobs resume in their retries.
  evaluate: {mem_mb: 3000, minutes: 30}
