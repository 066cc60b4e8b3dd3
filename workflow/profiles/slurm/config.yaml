# Name your site's account and partition on the command line, or in a copy of this file:
#   --default-resources slurm_account=ACCOUNT slurm_partition=PARTITION
# Memory, time and GPUs come from the preset. `--config device=cpu` asks for no GPU.
executor: slurm
jobs: 50
resources: [local_jobs=2]  # How many small jobs may run on the login node at once.
local-cores: 2
retries: 2
keep-going: true
latency-wait: 60
