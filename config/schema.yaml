# The merged configuration must fit this. workflow/lib/checks.py then checks what an entry must have
# once it has inherited, the names that it refers to, and the settings inside a recipe.
$schema: https://json-schema.org/draft/2020-12/schema
type: object
additionalProperties: false
properties:
  preset: {type: string}
  seeds: {$ref: "#/$defs/seeds"}
  device: {type: string, pattern: "^(auto|cpu|cuda(:[0-9]+)?)$"}
  threads: {$ref: "#/$defs/count"}
  remark: {type: string}
  watermark: {type: string}
  start_from: {type: string}
  departures: {type: object, additionalProperties: {type: string}}
  own_data: {$ref: "#/$defs/recipes"}
  ablations: {$ref: "#/$defs/named", additionalProperties: {type: object}}
  systems:
    $ref: "#/$defs/named"
    additionalProperties:
      type: object
      additionalProperties: false
      properties:
        system: {type: string}
        parameters: {type: object, additionalProperties: {type: number}}
        observation_noise: {type: [number, object], minimum: 0, additionalProperties: {type: number, minimum: 0}}
        test_start: {type: integer, minimum: 0}
        seed: {$ref: "#/$defs/seed"}
        train: {type: integer, minimum: 100}
        test: {type: integer, minimum: 100}
        recipes: {$ref: "#/$defs/recipes"}
        leads:
          type: object
          additionalProperties: false
          required: [rows, spacing, every, count]
          properties:
            rows: {type: array, minItems: 2, maxItems: 2, items: {type: integer, minimum: 0}}
            spacing: {$ref: "#/$defs/count"}
            every: {$ref: "#/$defs/count"}
            count: {$ref: "#/$defs/count"}
            variable: {type: string}
  experiments:
    $ref: "#/$defs/named"
    additionalProperties:
      type: object
      additionalProperties: false
      properties:
        system: {type: string}
        data: {$ref: "#/$defs/words"}
        observed: {$ref: "#/$defs/words"}
        hidden: {$ref: "#/$defs/words"}
        fields: {$ref: "#/$defs/words"}
        inputs: {$ref: "#/$defs/words"}
        cycles: {type: [string, number, array], items: {type: [string, number]}}
        runs: {type: [boolean, string]}
        method: {enum: [auto, paper, anchored, closed_loop]}
        test_fraction: {type: number, exclusiveMinimum: 0, exclusiveMaximum: 1}
        read: {type: object, additionalProperties: {type: [string, number]}}
        recipes: {$ref: "#/$defs/recipes"}
  models:
    $ref: "#/$defs/named"
    additionalProperties:
      type: object
      additionalProperties: false
      properties:
        class: {type: string, pattern: "^.+\\.py:\\w+$"}
        experiments: {type: array, items: {type: string}}
  sweeps:
    $ref: "#/$defs/named"
    additionalProperties:
      type: object
      additionalProperties: false
      properties:
        experiment: {type: string}
        setting: {type: string}
        values: {type: array, minItems: 1, uniqueItems: true}
        models: {type: array, minItems: 1, uniqueItems: true, items: {type: string}}
        seeds: {$ref: "#/$defs/seeds"}
  figure_width: {type: number, minimum: 4, maximum: 20}
  figure_formats: {type: array, uniqueItems: true, items: {enum: [png, pdf, svg, eps]}}
  external_data: {type: string}
  authors:
    type: object
    propertyNames: {enum: [psbse_x, lorenz96, enso]}
    additionalProperties:
      type: object
      additionalProperties: false
      required: [weights]
      properties:
        weights: {type: array, minItems: 1, maxItems: 2, items: {type: string}}
        recipe: {type: object}
  comparisons:
    type: object
    additionalProperties: false
    properties:
      caption: {type: string}
      turbulence_caption: {type: string}
      cgkn: {type: object}
      paper_ring: {type: object}
      lstm:
        {type: object, additionalProperties: false, properties: {steps: {type: integer, minimum: 10}}}
      learned_enkf:
        type: object
        additionalProperties: false
        properties: {members: {type: integer, minimum: 3}, steps: {$ref: "#/$defs/count"}}
      "true":
        type: object
        additionalProperties: false
        properties: {members: {type: integer, minimum: 3}, enso_years: {$ref: "#/$defs/count"}}
      cases:
        type: object
        propertyNames: {$ref: "#/$defs/case"}
        additionalProperties:
          type: object
          additionalProperties: false
          properties:
            train: {type: integer, minimum: 60}
            test: {type: integer, minimum: 20}
            warm_up: {type: integer, minimum: 0}
            file: {type: string}
            development: {type: boolean}
            peers: {type: array, uniqueItems: true, items: {enum: [ridge, lstm, learned_enkf, paper_ring, interpolation, neighbours, dineof, "true"]}}
  guards:
    type: object
    additionalProperties: false
    properties:
      rows: {type: integer, minimum: 400}
      cases: {type: array, minItems: 1, items: {$ref: "#/$defs/case"}}
  demonstrations:
    type: array
    items:
      type: object
      additionalProperties: false
      required: [system]
      if: {required: [damage]}
      then: {maxProperties: 2, properties: {system: {enum: [ks_8, ks_4_noisy, enso_field]}}}
      else:
        required: [rows]
        properties: {system: {enum: [lorenz63, predator_prey, enso_monthly, driven_pendulum]}}
      properties:
        system: {type: string}
        damage: {enum: [none, half_missing, dead_sensor, stuck_sensor, spikes]}
        rows: {type: integer, minimum: 100}
        truth_every: {$ref: "#/$defs/count"}
        inputs: {type: string}
        cycles: {type: [string, array], items: {type: string}}
  truth:
    type: object
    additionalProperties: false
    properties:
      members: {type: integer, minimum: 2}
      enkbf_runs: {$ref: "#/$defs/count"}
      enso_filter_years: {$ref: "#/$defs/count"}
      enso_filter_noise: {type: number, exclusiveMinimum: 0}
  resources:
    type: object
    propertyNames: {enum: [simulate, train, evaluate]}
    additionalProperties:
      type: object
      additionalProperties: false
      properties:
        mem_mb: {$ref: "#/$defs/count"}
        minutes: {$ref: "#/$defs/count"}
        partition: {type: string}
  tables:
    $ref: "#/$defs/named"
    additionalProperties:
      type: object
      additionalProperties: false
      properties:
        experiments: {type: array, minItems: 1, items: {type: string}}
        caption: {type: string}
  figures:
    $ref: "#/$defs/named"
    additionalProperties:
      type: object
      additionalProperties: false
      properties:
        caption: {type: string}
        notebook: {type: string}
        experiment: {type: string}
        data: {enum: [train, test]}
        models: {type: array, items: {type: string}}
        forecasts: {type: boolean}
        losses: {type: string}
        sweep: {type: string}
        model: {enum: [cgkn, koopnet, cgreg]}
        fields: {type: boolean}
        window: {type: [array, "null"], minItems: 2, maxItems: 2, items: {type: [number, string]}}
$defs:
  case:
    enum: [enso_field, ks_8, ks_4_noisy, pacific_sst, lorenz63_dapper, air_quality, transformer, buoy, irish_wind,
           ks_moving, pacific_moving, pacific_clouds, era5_uk, pacific_slp, us_stations,
           lorenz96_dapper, lorenz96_noisy, kolmogorov, basin, era5_clouds_30, era5_clouds_70,
           era5_cloudy_training, sea_ice, us_outages, us_late_station, aqi36]
  count: {type: integer, minimum: 1}
  seed: {type: integer, minimum: 0, maximum: 4294967294}
  seeds: {type: array, minItems: 1, uniqueItems: true, items: {$ref: "#/$defs/seed"}}
  words: {type: [string, array], minItems: 1, items: {type: string}}
  named: {type: object, propertyNames: {pattern: "^[A-Za-z][A-Za-z0-9_]*$"}}
  recipes:
    type: object
    additionalProperties: {type: object}
