#!/usr/bin/env bash
# Runs the quick preset through a real, private SLURM, and compares it with a local run.
# Needs root, and Debian's slurm-wlm, munge and iproute2. The cluster lives in new network,
# mount and process namespaces: it sees only loopback, and ends when this script does.
set -euo pipefail
unset CDPATH
cd "$(dirname "$0")/.."
source envs/setup.sh

if [ "${1:-}" != --inside ]; then
    for tool in slurmctld slurmd munged ip; do
        command -v $tool >/dev/null || { echo "Run: apt-get install slurm-wlm munge iproute2" >&2; exit 1; }
    done
    work=$(mktemp -d)
    unshare --net --mount --pid --fork --kill-child --mount-proc tests/slurm.sh --inside "$work"
    rm -rf "$work"
    exit
fi

work=$2
chmod 755 "$work"
mkdir -p "$work"/{etc,state,spool,local,cluster} /run/munge
echo "Working in $work, which is kept if the test fails."
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # With 127.0.0.1 alone, address look-up fails.

cat > "$work/etc/slurm.conf" <<CONF
ClusterName=test
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MinJobAge=3600
GresTypes=gpu
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=$(nproc) RealMemory=8000 Gres=gpu:1
PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP
PartitionName=gpus Nodes=ALL MaxTime=INFINITE State=UP
PartitionName=site Nodes=ALL MaxTime=INFINITE State=UP
CONF
echo "Name=gpu File=/dev/null" > "$work/etc/gres.conf"  # A GPU to schedule, with no device.
mount --bind "$work/etc" /etc/slurm  # Jobs do not inherit SLURM_CONF.
mount -t tmpfs tmpfs /run/munge
mungekey --create --keyfile "$work/munge.key"
munged --force --key-file "$work/munge.key" --log-file "$work/munged.log" --seed-file "$work/munge.seed"
slurmctld
slurmd
for _ in $(seq 60); do sinfo --noheader --states idle | grep -q idle && break; sleep 1; done

# Jobs that compile the ENSO model side by side can differ in its last digit. So compile it first.
snakemake --cores 1 --directory "$work/compiled" --config preset=quick -- results/quick/data/enso/test.nc > "$work/compiled.log" 2>&1
# Note how many GPU jobs are in the queue, every second.
while sleep 1; do squeue --noheader --partition gpus | wc -l; done > "$work/queued" &
snakemake --cores 1 --directory "$work/local" --config preset=quick -- scores > "$work/local.log" 2>&1 &
snakemake --profile workflow/profiles/slurm --directory "$work/cluster" --config preset=quick "resources={train: {partition: gpus}}" \
    --default-resources slurm_partition=site --slurm-status-command squeue --slurm-no-account \
    --slurm-init-seconds-before-status-checks 5
wait $!

cmp "$work"/{local,cluster}/results/quick/scores.csv
test -s "$work/cluster/results/quick/report.html"
squeue --noheader --states all --Format 'comment:100,tres-per-job:30,partition:10' > "$work/jobs"
neural=$(grep -cE 'rule_train_.*(cgkn|koopnet|dnn).*gpu.*gpus' "$work/jobs")
if [ "$neural" -ne 15 ] || [ "$(grep -c gpu "$work/jobs")" -ne 15 ] || grep -qvE 'site|gpus' "$work/jobs"; then
    echo "Expected a GPU and the partition 'gpus' for the 15 neural training jobs alone:" >&2
    cat "$work/jobs" >&2
    exit 1
fi
together=$(sort -n "$work/queued" | tail -n 1)
[ "$together" -ge 3 ] || { echo "Only $together GPU job(s) were in the queue at once." >&2; exit 1; }
echo "Passed: $(wc -l < "$work/jobs") jobs, $neural with a GPU, up to $together of those in the queue at once."
echo "The scores equal the local run's."
