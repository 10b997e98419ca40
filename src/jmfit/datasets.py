"""Example data."""

from pathlib import Path

import pandas as pd

__all__ = ["load_pbc"]

_YES_NO = ["No", "Yes"]
_PBC_LEVELS = {
    "status": ["alive", "dead", "transplanted"],
    "drug": ["placebo", "D-penicil"],
    "sex": ["male", "female"],
    "ascites": _YES_NO,
    "hepatomegaly": _YES_NO,
    "spiders": _YES_NO,
    "edema": ["No edema", "edema no diuretics", "edema despite diuretics"],
}


def _path(name: str) -> Path:
    """A wheel carries the files inside the package; a checkout has them at its top."""
    package = Path(__file__).resolve().parent
    packaged = package / "_datasets" / name
    return packaged if packaged.exists() else package.parents[1] / "datasets" / name


def load_pbc() -> pd.DataFrame:
    """The Mayo Clinic trial of D-penicillamine in primary biliary cirrhosis.

    1,945 visits of 312 patients (Murtaugh et al. 1994), from ``pbcseq`` in R's survival package.

    Returns
    -------
    pandas.DataFrame
        One row per visit. ``id`` is the patient and ``year`` the visit's time since enrolment.
        ``years`` is the end of follow-up, and ``status`` says why: ``alive``, ``dead`` or
        ``transplanted`` (``status2`` is 1 for ``dead``). ``drug``, ``age`` and ``sex`` are fixed
        at enrolment; the other columns are measured at the visit.
    """
    types = {name: pd.CategoricalDtype(levels) for name, levels in _PBC_LEVELS.items()}
    return pd.read_csv(_path("pbc.csv"), dtype=types)
