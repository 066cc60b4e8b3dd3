from pathlib import Path

from job import begin

from cgkn.replication.snapshot import take_snapshot

begin(snakemake)
run = Path(snakemake.input[0]).parent
take_snapshot(run, run.with_name("reference"))
