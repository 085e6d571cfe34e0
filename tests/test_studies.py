"""Each study runs at its quick size, through the public interface."""

import runpy
from pathlib import Path

import numpy as np
import pytest

STUDIES = sorted((Path(__file__).resolve().parents[1] / "benchmarks" / "studies").glob("*.py"))


@pytest.mark.parametrize("script", STUDIES, ids=lambda path: path.stem)
def test_a_study_compares_several_policies(script):
    table = runpy.run_path(script)["run"](quick=True)
    figures = table.select_dtypes("number").to_numpy(float)
    assert len(table) > 1 and np.isfinite(figures).any(axis=1).all() and np.nanstd(figures[:, -2:], axis=0).any()
