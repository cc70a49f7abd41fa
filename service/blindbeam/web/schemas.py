"""Shapes that several routes share. Answers are encoded from arrays directly, so these only document them."""

from typing import Annotated

from fastapi import Path

from blindbeam.fields import ID_PATTERN, Strict, TextId
from blindbeam.station.core import DEFAULT_CELL

UserId = Annotated[str, Path(pattern=ID_PATTERN, examples=["ue1"])]


class CellQuery(Strict):
    cell_id: TextId = DEFAULT_CELL


class ComplexNumber(Strict):
    real: float
    imag: float


class ComplexVector(Strict):
    real: list[float]
    imag: list[float]


class ComplexMatrix(Strict):
    real: list[list[float]]
    imag: list[list[float]]


class ComplexCube(Strict):
    real: list[list[list[float]]]
    imag: list[list[list[float]]]
