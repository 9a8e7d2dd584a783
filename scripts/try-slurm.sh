#!/usr/bin/env bash
# Submit the Slurm scripts to a Slurm of one node, which this script starts and stops. The site has
# no default MPI. Needs root on Debian, and the environment of scripts/setup.sh.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
venv=$(cd "$checkout" && realpath "${CLDFEM_VENV:-.venv}")
if ! command -v slurmd >/dev/null; then
  apt-get update -qq || true
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
    slurmctld slurmd slurm-client slurm-wlm-basic-plugins munge >/dev/null
fi
scratch=$(mktemp -d)
daemons=()
trap 'kill "${daemons[@]}" 2>/dev/null; wait; rm -rf "$scratch"' EXIT
cd "$scratch"
chmod 755 .
mkdir state spool

host=$(hostname -s)
cat >slurm.conf <<CONF
ClusterName=trial
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
SlurmUser=root
AuthInfo=socket=$scratch/munge.socket
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
MpiDefault=none
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName=$host NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES
CONF
echo "CgroupPlugin=cgroup/v1" >cgroup.conf
export SLURM_CONF=$scratch/slurm.conf PATH=$venv/bin:$PATH
mungekey --create --keyfile munge.key
munged --foreground --key-file munge.key --socket "$scratch/munge.socket" --pid-file munge.pid \
  --seed-file munge.seed 2>munge.log &
daemons+=($!)
timeout 20 sh -c 'until test -S munge.socket; do sleep 0.1; done'
for daemon in slurmctld slurmd; do
  "$daemon" -D >"$daemon.log" 2>&1 &
  daemons+=($!)
done
timeout 60 sh -c 'until sinfo --noheader 2>/dev/null | grep -q idle; do sleep 0.5; done' ||
  { cat ./*.log && exit 1; }

# Submits the script $2 with the other arguments, and waits. Its output goes to $1.log.
job() {
  echo "== sbatch: $1 (at $SECONDS s)"
  sbatch --quiet --ntasks=2 --time=5 --output="$1.log" "${@:2}"
  while [[ -n $(squeue --noheader) ]]; do sleep 0.5; done
  scontrol --oneliner show job | tail -n 1 | grep -q JobState=COMPLETED || { cat "$1.log" && exit 1; }
}

# Submits one of our scripts, and checks that it wrote its results on two ranks.
submit() {
  job "$1" "$checkout/containers/$1.slurm" "${@:2}" --out "$1"
  grep -q '"ranks": 2' "$1/run.json"
}

sample=$checkout/cldfem/samples/slurry.csv
submit many-frames "$sample" --eta 2 --no-plot
submit large-solve "$sample" --eta 2 --cells 2000 --no-plot
grep -q '^CLDFit' large-solve.log
bash "$checkout/scripts/try-commands.sh" made >made.log 2>&1
submit fit made/case.toml --no-plot
job field "$checkout/containers/field.slurm" "$checkout/demos/demo_spatial_crystalliser.py" field
test -n "$(find field -name '*.png')"
if [[ -x $venv/bin/mpiexec.hydra ]]; then
  # As in an image: MPICH sees Slurm's variables, but no srun.
  job image --wrap "PATH=$venv/bin HYDRA_LAUNCHER=fork mpiexec -n 2 cldfem invert $sample --eta 2"
  grep -q '"ranks": 2' results/run.json
fi
echo "The scripts work under $(sinfo --version)."
