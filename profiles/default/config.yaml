# After a kill, the same command must simply go on. Snakemake's lock would outlive the run, so
# the Snakefile takes one that the operating system releases.
nolock: true
rerun-incomplete: true
show-failed-logs: true
