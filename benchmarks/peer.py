"""jmfit and R's FastJM on the same data, in turns."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

import jmfit

from measure import seconds, warm_up


def has_fastjm() -> bool:
    if shutil.which("Rscript") is None:
        return False
    return not subprocess.run(["Rscript", "-e", "library(FastJM)"], capture_output=True).returncode


def side_by_side(n: int, n_markers: int, n_causes: int) -> dict[str, Any]:
    warm_up()
    study = jmfit.simulate(n, n_markers=n_markers, n_causes=n_causes, rng=1)
    before = seconds(study.fit, repeats=101)
    with tempfile.TemporaryDirectory() as name:
        folder, subjects = Path(name), study.data.drop_duplicates("id")
        study.data.drop(columns=["stop", "status"]).to_csv(folder / "visits.csv", index=False)
        subjects[["id", "stop", "status", "x1", "x2"]].to_csv(folder / "subjects.csv", index=False)
        command = ["Rscript", str(Path(__file__).with_name("fastjm.R")), name, str(n_markers)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        theirs = pd.read_csv(folder / "result.csv")
    ours = (before + seconds(study.fit, repeats=101)) / 2  # the machine's speed may drift
    # jmcs maximises the exact likelihood, and mvjmcs uses the normal approximation.
    alike = study.fit(method="exact" if n_markers == 1 else "normal")
    label = ("association", "1")
    gaps = (alike.params[label] - theirs["association"].to_numpy()) / alike.bse[label]
    return {
        "FastJM": f"`{'jmcs' if n_markers == 1 else 'mvjmcs'}` {theirs['version'][0]}",
        "subjects": n,
        "markers": n_markers,
        "causes": n_causes,
        "FastJM, s": f"{theirs['seconds'][0]:.1f}",
        "jmfit, s": ours,
        "ratio": round(theirs["seconds"][0] / ours),
        "associations differ by, SE": gaps.abs().max(),
    }
