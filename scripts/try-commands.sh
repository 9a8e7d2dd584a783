#!/usr/bin/env bash
# Run every command of the cldfem on the PATH once, on small inputs that it makes in a new folder $1.
set -euo pipefail
mkdir "$1"
cd "$1"

printf 'v %s\n' "0 0 0" "2 0 0" "0 2 0" "0 0 3" >habit.obj
printf 'f %s\n' "1 3 2" "1 2 4" "1 4 3" "2 3 4" >>habit.obj
cldfem forward --lognormal 30 0.2 --habit hull habit.obj --noise counts --no-plot --out sample
cldfem scan sample/cld.csv --etas 1 --habit hull habit.obj --no-plot --out scan
cldfem calibrate --sample sample/cld.csv sample/true_psd.csv --habit hull habit.obj --no-plot \
  --out probe
cldfem invert sample/cld.csv --habit hull habit.obj --probe probe/probe.toml --classes --no-plot \
  --out sizes

cat >case.toml <<'CASE'
radius_um = [5, 120]

[parameters]
rate = {start = 0.02, min = 0.001, max = 0.04}

[[shape]]
name = "blocks"
eta = 1.0
growth_um_per_s = "rate"
seeds = {distribution = "lognormal", number = 1000, median_um = 40, sigma = 0.15}

[simulate]
times_s = {start = 0, stop = 1200, frames = 12}
chords = 20000
cells = 40

[data]
cld = "batch/cld.csv"
CASE
cldfem simulate case.toml --no-plot --out batch
cldfem observe batch/cld.csv --case case.toml --cells 30 --no-plot --out observed
cldfem fit case.toml --no-plot --out fitted
cldfem-srun --help
for file in scan/scan.csv sizes/classes.csv observed/growth.csv fitted/parameters.csv; do
  test -s "$file"
done
