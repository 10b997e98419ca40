"""Run the vignettes and write each as a page with its output and figures.

Usage: python docs/make_vignettes.py [NAME ...]
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import matplotlib

PAGES = Path(__file__).resolve().parent / "vignettes"
SCRIPTS = PAGES.parents[1] / "vignettes"
ARGUMENTS = {"simulation": ["--replicates", "300"]}


def cells(script: Path) -> Iterator[tuple[bool, str]]:
    """Whether each cell is prose, and its text."""
    parts = re.split(r"^# %%(.*)\n", script.read_text(encoding="utf-8"), flags=re.MULTILINE)
    for header, body in zip(parts[1::2], parts[2::2], strict=True):
        is_prose = "[markdown]" in header
        yield is_prose, (re.sub(r"(?m)^# ?", "", body) if is_prose else body).strip()


def page_of(script: Path) -> str:
    """Run `script` cell by cell in the current folder, and copy out the figures that it saves."""
    sys.argv = [script.name, *ARGUMENTS.get(script.stem, [])]
    command = " ".join([f"python vignettes/{script.name}", *sys.argv[1:]])
    blocks = [f"<!-- Written by docs/make_vignettes.py: edit vignettes/{script.name}. -->"]
    variables = {"__name__": "__main__", "__file__": str(script)}
    shown: set[Path] = set()
    for is_prose, text in cells(script):
        if is_prose:
            blocks.append(text)
            continue
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(text, script, "exec"), variables)
        blocks.append(f"```python\n{text}\n```")
        if printed := re.sub(r"(?m) +$", "", output.getvalue()).strip("\n"):
            blocks.append(f"```text\n{printed}\n```")
        saved = set(Path().rglob("*.png")) - shown
        for figure in sorted(saved, key=lambda path: path.stat().st_mtime_ns):
            name = f"{script.stem}_{figure.name}"
            shutil.copy(figure, PAGES / name)
            blocks.append(f"![{figure.stem.replace('_', ' ').capitalize()}]({name})")
        shown |= saved
    return "\n\n".join([*blocks, f"*This page is the output of `{command}`.*"]) + "\n"


def main(names: list[str]) -> None:
    matplotlib.use("Agg")
    PAGES.mkdir(exist_ok=True)
    for script in [SCRIPTS / f"{name}.py" for name in names] or sorted(SCRIPTS.glob("*.py")):
        for outdated in PAGES.glob(f"{script.stem}_*.png"):
            outdated.unlink()
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page = page_of(script)
        (PAGES / f"{script.stem}.md").write_text(page, encoding="utf-8")
        print(f"Wrote docs/vignettes/{script.stem}.md")


if __name__ == "__main__":
    main(sys.argv[1:])
