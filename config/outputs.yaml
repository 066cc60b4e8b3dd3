# The tables and figures. Each is a target of that name, and each figure has a notebook of it.
# `data` is a train or test file, and `models` are the evaluations of `experiment` that are drawn.
# With `forecasts`, the notebook gets the models' files too, and with `fields` the ENSO fields.
tables:
  table3_1:
    experiments: [psbse_x]
    caption: Table 3.1. Forecast and DA error (NRMSE) on PSBSE, with x observed.
  table3_2:
    experiments: [lorenz96]
    caption: Table 3.2. Forecast and DA error (NRMSE) on Lorenz 96, with every second site observed.
  table3_3:
    experiments: [enso]
    caption: Table 3.3. Forecast and DA error (NRMSE) on ENSO, with SST and wind observed.
  tableA_1:
    experiments: [psbse_x, psbse_y, psbse_z]
    caption: Table A.1. Forecast and DA error (NRMSE) on PSBSE, with x, y or z observed.

figures:
  fig2_1:
    caption: >-
      Figure 2.1. The framework. An encoder turns the hidden variables into latent ones whose
      dynamics are linear once the observed variables are known.
  fig2_2:
    caption: Figure 2.2. The three networks, and how they forecast and assimilate.
  fig3_1:
    experiment: psbse_x
    data: train
    window: [300, 400]
    caption: Figure 3.1. PSBSE. The PDFs and ACFs are of the whole training set.
  fig3_2:
    experiment: psbse_x
    data: test
    models: ["true", cgkn, koopnet, cgreg]
    window: [850, 870]
    caption: >-
      Figure 3.2. PSBSE's y and z estimated from x. The bands are the paper's: the ensemble's spread
      for the EnKBF, the residual net for CGKN and KoopNet, and the filter's covariance for CG-Reg.
      The dashed lines in (d) are the band of the paper's figure, whose script saves the variance as
      the standard deviation.
  fig3_3:
    experiment: lorenz96
    data: train
    window: [100, 150]
    caption: Figure 3.3. Lorenz 96. The PDF and ACF are of the whole training set.
  fig3_4:
    experiment: lorenz96
    data: test
    models: [cgkn, koopnet, cgreg]
    forecasts: true
    window: [400, 450]
    caption: Figure 3.4. Lorenz 96 forecasts, each made 0.2 time units before the time shown.
  fig3_5:
    experiment: lorenz96
    data: test
    models: ["true", cgkn, koopnet, cgreg]
    window: [400, 450]
    caption: >-
      Figure 3.5. The hidden x₂ of Lorenz 96, estimated from the odd sites, with a close-up of the
      dotted box under each panel. The bands are as in figure 3.2.
  fig3_6:
    experiment: enso
    data: train
    window: [1000, 1100]
    caption: Figure 3.6. The ENSO model. The PDFs and ACFs are of the whole training set.
  fig3_7:
    experiment: enso
    data: test
    models: [cgkn, koopnet, cgreg, persistence]
    forecasts: true
    window: [1020, 1050]
    caption: >-
      Figure 3.7. Forecasts of the eastern Pacific SST anomaly. The dotted line marks a correlation
      of 0.5. The dashed line in (a) is the paper's curve for CG-Reg, whose script averages the error
      over all six T and H.
  fig3_8:
    experiment: enso
    data: test
    models: [cgkn]
    window: [1020, 1050]
    caption: >-
      Figure 3.8. Thermocline depth estimated by CGKN from SST and wind, with the residual net's band.
      Under each panel are the truth and the band, less the estimate.
  fig3_9:
    experiment: enso
    data: test
    fields: true
    models: [cgkn]
    forecasts: true
    window: [1020, 1045]
    caption: >-
      Figure 3.9. SST (a–c) and thermocline depth (d–f) along the equator: the true fields, and
      fields regressed on three regional means. Those means are the truth's in (b) and (e), CGKN's
      6-month forecast in (c), and CGKN's estimate from SST and wind in (f). The NRMSEs are for
      the years shown.
