"""Saved models: a zip archive of JSON and plain arrays.

Format 1 holds ``model.json`` and ``arrays/<n>.npy``. The JSON is a tree in which an object has one
key that says what it is: ``array``, ``tuple``, ``dict``, ``float``, or a name in `_RECORDS` with
that record's fields. Those names and fields are the format: to change one, raise `_VERSION` and
convert older trees in `load`.
"""

import dataclasses
import io
import json
import math
import os
import secrets
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jmfit._data.account import Account
from jmfit._data.scaling import HazardScaling, MarkerScaling
from jmfit._data.spec import CauseSpec, Clock, MarkerSpec, ModelSpec, OutcomeSpec, Strata
from jmfit._engine.parameters import Parameters
from jmfit._engine.quadrature import MAX_RANK
from jmfit._engine.risk_sets import EventTimes
from jmfit._engine.solver import Step
from jmfit._errors import FormulaError
from jmfit._formulas.binding import is_known
from jmfit._formulas.design import Design, Factor
from jmfit._formulas.syntax import Node
from jmfit._inference.baseline import BaselineErrors
from jmfit._inference.covariance import Covariance
from jmfit._inference.diagnosis import Diagnosis
from jmfit._inference.fitted import COV_TYPES, Estimates, Fitted
from jmfit._version import __version__

_VERSION = 1
_RECORDS: dict[str, Any] = {
    "estimates": Estimates,
    "model": ModelSpec,
    "clock": Clock,
    "marker": MarkerSpec,
    "marker_scaling": MarkerScaling,
    "outcome": OutcomeSpec,
    "cause": CauseSpec,
    "strata": Strata,
    "hazard_scaling": HazardScaling,
    "design": Design,
    "factor": Factor,
    "expression": Node,
    "account": Account,
    "parameters": Parameters,
    "event_times": EventTimes,
    "step": Step,
    "diagnosis": Diagnosis,
    "covariance": Covariance,
    "baseline_errors": BaselineErrors,
}
_NAMES = {record: name for name, record in _RECORDS.items()}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError)
_DAMAGE += (AttributeError, RuntimeError, MemoryError, OSError)  # type: ignore[assignment]


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if type(value) in _NAMES:
        names = getattr(value, "_fields", None) or [
            field.name for field in dataclasses.fields(value)
        ]
        fields = {
            name: _encode(getattr(value, name), arrays) for name in names if name != "function"
        }
        return {_NAMES[type(value)]: fields}
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), arrays)}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    value = value.item() if isinstance(value, np.generic) else value
    return (
        {"float": repr(value)} if isinstance(value, float) and not math.isfinite(value) else value
    )


def save(fitted: Fitted, cov_type: str, path: str | os.PathLike[str]) -> None:
    kinds = COV_TYPES if fitted.estimates.spec.layout.rank <= MAX_RANK else ("opg",)
    content = {
        "estimates": fitted.estimates,
        "cov_type": cov_type,
        "covariances": {kind: fitted.covariance(kind) for kind in kinds},
        "baseline_errors": fitted.baseline_errors(),
    }
    arrays: list[np.ndarray] = []
    header = {"format": "jmfit", "format_version": _VERSION, "written_by": __version__}
    text = json.dumps(header | {"content": _encode(content, arrays)}, allow_nan=False)
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    temporary = target.with_name(f".jmfit-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr("model.json", text)
                for at, array in enumerate(arrays):
                    with archive.open(f"arrays/{at}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _decode(value: Any, archive: zipfile.ZipFile, functions: Mapping[str, Any]) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive, functions) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        data = io.BytesIO(archive.read(f"arrays/{int(content)}.npy"))  # reading checks the CRC
        return np.lib.format.read_array(data, allow_pickle=False)
    if kind == "float":
        return float(content)
    if kind == "tuple":
        return tuple(_decode(content, archive, functions))
    fields = {name: _decode(item, archive, functions) for name, item in content.items()}
    record = fields if kind == "dict" else _RECORDS[kind](**fields)
    return _allowed(record, functions) if isinstance(record, Node) else record


def _allowed(node: Node, functions: Mapping[str, Any]) -> Node:
    """A saved formula may call jmfit's own functions, and those that the caller hands over."""
    if node.kind == "caller":
        return dataclasses.replace(node, function=functions.get(node.value))
    if node.kind not in ("constant", "column") and not (
        node.kind == "call" and is_known(node.value)
    ):
        raise FormulaError(f"The saved formula calls {node.value!r}, which is not allowed.")
    return node


def load(path: str | os.PathLike[str], functions: Mapping[str, Any]) -> tuple[Fitted, str]:
    with Path(path).expanduser().open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            tree = json.loads(archive.read("model.json"))
            found = tree["format_version"]
            if tree["format"] == "jmfit" and found == _VERSION:
                return _restore(_decode(tree["content"], archive, functions))
            if tree["format"] != "jmfit" or not found > _VERSION:
                raise ValueError("unknown format")
        except FormulaError:
            raise
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is damaged, or is not a model saved by jmfit ({error}). Restore it from a "
                "copy, or fit and save the model again."
            ) from error
    raise ValueError(
        f"{path} has format version {found}, from a newer jmfit ({tree.get('written_by')}); this "
        f"one reads up to version {_VERSION}. Upgrade jmfit."
    )


def _restore(content: dict[str, Any]) -> tuple[Fitted, str]:
    computed = {f"{kind} covariance": found for kind, found in content["covariances"].items()}
    fitted = Fitted(
        content["estimates"], computed=computed | {"baseline errors": content["baseline_errors"]}
    )
    _check_shapes(fitted, content["cov_type"])
    return fitted, content["cov_type"]


def _check_shapes(fitted: Fitted, cov_type: str) -> None:
    """The kernels do not check their indices, so arrays that disagree must stop here."""
    estimates, layout = fitted.estimates, fitted.estimates.spec.layout
    params, causes = estimates.params, estimates.spec.causes
    sizes = {len(fitted.units.values(params)), len(fitted.covariance(cov_type).root), layout.size}
    agree: list[Any] = [
        len(sizes) == 1,
        params.factor.shape == (layout.q, layout.q),
        params.beta.shape == (layout.p,),
    ]
    agree += [
        params.sigma2.shape == (layout.n_markers,),
        params.alpha.shape == layout.associated.shape,
    ]
    for marker, p, q in zip(estimates.spec.markers, layout.n_fixed, layout.n_random, strict=True):
        agree += [
            marker.scaling.fixed.shape == (p, p),
            marker.scaling.random.shape == (q, q),
            q > 0,
        ]
    for cause, events, jumps in zip(causes, estimates.events, params.log_jumps, strict=True):
        bounds = events.bounds
        agree += [jumps.shape == events.times.shape == events.counts.shape == (bounds[-1],)]
        agree += [
            bounds[0] == 0,
            (np.diff(bounds) >= 0).all(),
            events.n_strata == len(cause.strata.levels),
        ]
        agree += [(np.diff(own) > 0).all() for own in np.split(events.times, bounds[1:-1])]
    if not all(agree):
        raise ValueError("its arrays do not fit together")
