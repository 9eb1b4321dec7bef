"""Keyword arguments that say how an input is read."""

import dataclasses
import difflib
from collections.abc import Mapping
from typing import Any

from data_prep.edgelist.options import ReadOptions
from tncn_dist.errors import UserError


def read_options(given: Mapping[str, Any]) -> ReadOptions:
    valid = [field.name for field in dataclasses.fields(ReadOptions)]
    for name in given:
        if name not in valid:
            raise UserError(
                f"unknown option {name!r}: did you mean {difflib.get_close_matches(name, valid, 1, 0)[0]!r}?"
            )
    return ReadOptions(**given)
