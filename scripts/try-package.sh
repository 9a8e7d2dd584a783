#!/usr/bin/env bash
# Install the committed cldfem as users do, outside the checkout, and run it.
#
#   try-package.sh wheel PYTHON    with [binary], into empty environments of a Python 3.12+
#   try-package.sh debian          without it, on top of Debian's DOLFINx; also containers/
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
stack=$1
base=${2:-/usr/bin/python3}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH
export MPIEXEC_TIMEOUT=300 OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 OMPI_MCA_hwloc_base_binding_policy=none

sample=$checkout/cldfem/samples/slurry.csv
input=$checkout/../shared/data/caffeine/fbrm_export_rows.csv
if [[ ! -f $input ]]; then
  echo "There is no real export in ../shared, so the bundled sample is used."
  input=$sample
fi

# Makes the environment $1 and puts it first on the PATH.
enter() {
  echo "== $stack stack: $1"
  if [[ $stack == debian ]]; then
    "$base" -m venv --system-site-packages "$1"
  else
    "$base" -m venv "$1"
  fi
  PATH=$scratch/$1/bin:$PATH
}

check() {
  mpiexec -n 2 cldfem invert "$input" --eta 2 --out "results-$1" </dev/null
  python - "$scratch/$1" "results-$1" "$stack" <<'PYTHON'
import csv, sys
from pathlib import Path
import cldfem, numpy

prefix, results, stack = sys.argv[1:]
package = Path(cldfem.__file__).parent
assert package.is_relative_to(prefix), package
for name in ("py.typed", "samples/slurry.csv", "samples/batch.toml", "samples/nitrate.toml"):
    assert (package / name).is_file(), f"{name} is not in the package"
assert stack != "debian" or not Path(numpy.__file__).is_relative_to(prefix), "NumPy was replaced"
rows = list(csv.DictReader(Path(results, "summary.csv").read_text("utf-8-sig").splitlines()))
assert rows and all(1 < float(row["dv50_um"]) < 1000 for row in rows), rows
assert Path(results, "report.png").stat().st_size > 10_000
PYTHON
  bash "$checkout/scripts/try-commands.sh" "commands-$1" >commands.log 2>&1 </dev/null ||
    { cat commands.log && exit 1; }
  rm -rf "${scratch:?}/$1"
}

extra=
[[ $stack == debian ]] || extra="[binary]"
git clone --quiet "$checkout" clone

enter from-wheel
python -m pip wheel --quiet --no-deps --wheel-dir dist ./clone
python -m pip install --quiet "$(echo dist/cldfem-*.whl)$extra"
check from-wheel

enter from-git
# pip 23 rejects a named URL that has no host.
python -m pip install --quiet "cldfem$extra @ git+file://localhost$scratch/clone"
check from-git

if [[ $stack == debian ]]; then
  # The hardest case for pip's resolver: an old NumPy, and neither SciPy nor matplotlib yet.
  "$base" -m venv old-numpy
  old-numpy/bin/pip install --quiet "numpy==$("$base" -c 'import numpy; print(numpy.__version__)')"
  plan=$(old-numpy/bin/pip install --dry-run dist/cldfem-*.whl | grep '^Would install')
  echo "$plan"
  [[ ! $plan =~ numpy|mpi|petsc|dolfinx ]]

  enter container-steps
  bash clone/containers/install.sh
  export CLDFEM_LAUNCH="mpiexec -n 2" SLURM_NTASKS=2
  bash clone/containers/many-frames.slurm "$input" --eta 2 --out frames --no-plot </dev/null
  bash clone/containers/large-solve.slurm "$sample" --eta 2 --method l2 --delta 0.2 \
    --cells 2000 --out solve --no-plot </dev/null >solve.log
  grep '^CLD' solve.log
  test -s frames/summary.csv -a -s solve/summary.csv
fi
echo "The package works on the $stack stack."
