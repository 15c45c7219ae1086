"""Carrying a simplex basis from one look-ahead to the next, whose steps overlap with its own."""

from __future__ import annotations

from dataclasses import dataclass

import highspy
import numpy as np

# (what, step) -> an array `[node, ...]`. Of indices, -1 marks a place that the program lacks.
Blocks = dict[tuple[str, int], np.ndarray]

_STATUS = np.array([highspy.HighsBasisStatus.kNonbasic, highspy.HighsBasisStatus.kBasic], object)


@dataclass(frozen=True)
class Basis:
    """Which columns and rows of a solved program were basic, block by block."""

    columns: Blocks
    rows: Blocks

    @classmethod
    def of(cls, highs: highspy.Highs, columns: Blocks, rows: Blocks) -> Basis:
        """The basis of `highs`, whose `columns` and `rows` are given by their indices."""
        _, basic = highs.getBasicVariables()  # type: ignore[attr-defined]

        def among(chosen: np.ndarray, blocks: Blocks) -> Blocks:
            return {key: np.isin(index, chosen) for key, index in blocks.items()}

        return cls(among(basic[basic >= 0], columns), among(-1 - basic[basic < 0], rows))

    def offer(self, highs: highspy.Highs, columns: Blocks, rows: Blocks) -> None:
        """Let another program start from here. HiGHS mends whatever does not fit."""
        basis = highspy.HighsBasis()
        basis.col_status = _carried(self.columns, columns, highs.getNumCol())
        basis.row_status = _carried(self.rows, rows, highs.getNumRow())
        basis.alien = True
        highs.setBasis(basis)


def _carried(old: Blocks, new: Blocks, size: int) -> list[highspy.HighsBasisStatus]:
    """A step that is new takes after the one before it, and a node after the one in its place."""
    basic = np.zeros(size + 1, dtype=int)
    for (what, step), index in new.items():
        was = old.get((what, step), old.get((what, step - 1)))
        if was is not None:
            basic[index] = was[np.arange(len(index)) * len(was) // len(index)]
    return list(_STATUS[basic[:-1]])
