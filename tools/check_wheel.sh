#!/bin/sh
# On Linux: make the sdist, a wheel from it, and a repaired wheel that carries its OpenMP runtime.
# Both wheels are tested in new environments outside the checkout. The last is left in dist/.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH

"$python" -m venv "$work/tools"
cd "$work"
tools/bin/pip install --quiet auditwheel build patchelf
echo "Building the wheel, which takes a few minutes."
CDLEARN_OPENMP=1 tools/bin/python -m build --outdir built "$root" > build.log 2>&1 ||
    { tail -n 50 build.log; exit 1; }
PATH="$work/tools/bin:$PATH" auditwheel repair --wheel-dir repaired built/*.whl

for kind in built repaired; do
    tools/bin/python -m venv "$kind/env"
    "$kind/env/bin/pip" install --quiet --no-compile "$kind"/*.whl
    "$kind/env/bin/python" "$root/tools/smoke_test.py"
done
mkdir -p "$root/dist"
cp -v built/*.tar.gz repaired/*.whl "$root/dist"
