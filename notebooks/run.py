"""Rerun the notebooks and store their outputs, or with --quick only check that they run."""

import argparse
import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parent
# Added to the cell tagged "parameters". Chains this short say nothing about the posterior.
QUICK_PARAMETERS = """
import numpy as np
METROPOLIS_STEPS, SWEEPS, DESIGNS = 40, 4, 3
LOCATIONS, KINDS = np.array([5.0]), {{"NED": "ned"}}
SAMPLING |= dict(draws={draws}, tune=5, chains=2, max_treedepth=2)
# Bambi names the sampler itself.
SAMPLING |= {{}} if "bmb" in dir() else dict(nuts_sampler="pymc")
"""
QUICK_DRAWS = 6
# `disp.influence` refuses fewer than 100 draws in all.
INFLUENCE_DRAWS = 50
# Compiling the models would take far longer than interpreting those few steps.
QUICK_FLAGS = "mode=FAST_COMPILE"
# Under any other, which the environment may name, no figure would be stored.
INLINE_BACKEND = "module://matplotlib_inline.backend_inline"
# Signs of a path that means nothing to another reader.
LOCAL_PATHS = (str(FOLDER.parent), sys.prefix + os.sep + "lib", "ipykernel_")


def execute(notebook: nbformat.NotebookNode, **options) -> None:
    client = NotebookClient(notebook, timeout=None, record_timing=False, coalesce_streams=True)
    client.execute(cwd=FOLDER, **options)


def kernel_seconds() -> float:
    """Return the CPU time of the kernels that have ended; Windows reports zero."""
    times = os.times()
    return times.children_user + times.children_system


def rerun(path: Path) -> None:
    notebook, start, cpu = nbformat.read(path, as_version=4), time.monotonic(), kernel_seconds()
    execute(notebook, env={**os.environ, "MPLBACKEND": INLINE_BACKEND})
    nbformat.write(notebook, path)
    wall, cpu = time.monotonic() - start, kernel_seconds() - cpu
    print(f"{path.name}: {wall:.0f} s, {cpu:.0f} s of CPU", flush=True)
    if any(local in nbformat.writes(notebook) for local in LOCAL_PATHS):
        sys.exit(f"An output of {path.name} shows a local path; do not commit it.")


def check(paths: list[Path]) -> None:
    """Run reduced notebooks in one kernel, which saves importing PyMC for each."""
    cells = []
    for path in paths:
        own = nbformat.read(path, as_version=4).cells
        draws = INFLUENCE_DRAWS if any("disp.influence" in c.source for c in own) else QUICK_DRAWS
        cells.append(nbformat.v4.new_code_cell("%reset -f"))
        for cell in own:
            if "parameters" in cell.metadata.get("tags", ()):
                cell.source += QUICK_PARAMETERS.format(draws=draws)
            if cell.cell_type == "code":
                cells.append(nbformat.v4.new_code_cell(cell.source))
    flags = ",".join(filter(None, [os.environ.get("PYTENSOR_FLAGS"), QUICK_FLAGS]))
    execute(nbformat.v4.new_notebook(cells=cells), env={**os.environ, "PYTENSOR_FLAGS": flags})
    print(f"{len(paths)} notebooks ran.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all")
    parser.add_argument("--quick", action="store_true", help="tiny chains; nothing is overwritten")
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted(FOLDER.glob("*.ipynb"))
    if arguments.quick:
        check(paths)
    else:
        for path in paths:
            rerun(path)


if __name__ == "__main__":
    main()
