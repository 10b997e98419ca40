"""Progress bars, for people only: logs and pipes get none unless they ask."""

import sys
import warnings
from typing import Any

_DELAY = 1.5  # seconds before a bar appears unasked


def _is_watched() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


class _NoBar:
    def __enter__(self) -> "_NoBar":
        return self

    def __exit__(self, *error: object) -> None:
        pass

    def update(self, steps: int = 1) -> None:
        pass

    def set_postfix_str(self, text: str, refresh: bool) -> None:
        pass


def progress_bar(progress: bool | str, label: str, unit: str, total: int | None = None) -> Any:
    if progress not in ("auto", True, False):
        raise ValueError(f"progress must be 'auto', True or False, not {progress!r}.")
    if not (_is_watched() if progress == "auto" else progress):
        return _NoBar()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # tqdm complains of a notebook without widgets, then copes
        from tqdm.auto import tqdm
    delay = _DELAY if progress == "auto" else 0.0
    return tqdm(desc=label, unit=f" {unit}", total=total, delay=delay, leave=False, miniters=0)
