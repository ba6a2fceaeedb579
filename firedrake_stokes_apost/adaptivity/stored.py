"""Records and answers in the form that JSON files and checkpoints hold."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from manufactured.symbols import shorten

from ..estimators.goal.answer import Answer
from .records import Comparison, Record

#: A record's properties that its files hold.
DERIVED = ("effectivity", "relative_estimate")
#: A record's fields that hold several figures.
NESTED = ("terms", "shares", "answers", "estimators")
#: A record's fields that hold text.
_WORDS = ("bound", "stand_in", "solver")
#: A record's fields that its files hold only where they are set.
_OCCASIONAL = ("estimators", "stand_in", "solver", "order", "remade")


def answer_to(answer: Answer) -> dict[str, Any]:
    """An answer's JSON form. JSON has no infinity, so an infinite error is null."""
    return vars(answer) | {"error": answer.error if math.isfinite(answer.error) else None}


def _figures(row: Record | Comparison) -> dict[str, Any]:
    """Its fields. Only the guaranteed bound has a lower one."""
    return {name: value for name, value in vars(row).items() if name != "lower" or value is not None}


def stored_fields(record: Record) -> dict[str, Any]:
    return {name: value for name, value in _figures(record).items() if value or name not in _OCCASIONAL}


def record_to(record: Record) -> dict[str, Any]:
    """A record's JSON form."""
    values = stored_fields(record) | {"answers": list(map(answer_to, record.answers))}
    if record.estimators:  # a list, since their order counts
        values["estimators"] = [[name, _figures(figures)] for name, figures in record.estimators.items()]
    return values


def answer_from(values: Mapping[str, Any]) -> Answer:
    answer = Answer(**{**values, "error": math.inf if values["error"] is None else values["error"]})
    sizes = abs(answer.value), answer.gap, answer.round_off, answer.scale
    if not (isinstance(answer.name, str) and answer.error >= 0 and all(0 <= size < math.inf for size in sizes)):
        raise ValueError(f"{shorten(values)} is no goal's value and error")
    return answer


def _check_types(row: Record | Comparison) -> None:
    optional = {f.name for f in dataclasses.fields(row) if f.default is None}
    values = [(name, value) for name, value in vars(row).items() if name not in NESTED]
    if isinstance(row, Record):
        values += [*row.terms.items(), *row.shares.items()]
    for name, value in values:
        if value is None and name in optional:
            continue
        if name in _WORDS:
            if not isinstance(value, str):
                raise ValueError(f"{name} is {value!r}, which is no text")
        elif not (isinstance(value, int | float) and 0 <= value < math.inf):
            raise ValueError(f"{name} is {value!r}, which is no finite number of at least 0")


def record_from(values: Mapping[str, Any]) -> Record:
    """A record from its JSON form, with every value's type checked."""
    record = Record(**{name: value for name, value in values.items() if name not in DERIVED})
    estimators = {name: Comparison(**figures) for name, figures in values.get("estimators", ())}
    _check_types(record)
    for figures in estimators.values():
        _check_types(figures)
    answers = tuple(map(answer_from, values.get("answers", ())))
    return dataclasses.replace(record, answers=answers, estimators=estimators)
