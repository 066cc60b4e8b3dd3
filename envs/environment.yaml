# conda env create --file envs/environment.yaml, then: conda activate cgkn
name: cgkn
channels: [conda-forge]
dependencies:
  - python=3.11
  - pip
  - pip:
      - --requirement requirements.txt
      - --editable ..
