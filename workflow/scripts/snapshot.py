from pathlib import Path

from job import begin

from cgkn.replication.reporting.snapshot import take_snapshot

begin(snakemake)
take_snapshot(Path(snakemake.input[0]).parent, Path(snakemake.params.folder))
