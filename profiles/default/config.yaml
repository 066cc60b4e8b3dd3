# After a kill, the same command must simply go on. Snakemake's lock would outlive the run, so
# the Snakefile takes one that the operating system releases.
nolock: true
rerun-incomplete: true
show-failed-logs: true
# Without `code`, which goes by a script's date. Each rule has a hash of its code among its params.
rerun-triggers: [mtime, params, input, software-env]
# The default scheduler starts a solver for every job, which takes longer than it saves here.
scheduler: greedy
