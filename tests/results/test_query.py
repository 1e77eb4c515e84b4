import json

import numpy as np
import pandas as pd
import pytest

from hpcplan.errors import InputError
from hpcplan.results.query import as_csv, as_json, query

TABLE = pd.DataFrame(
    {
        "patient": ["a&b", "a&b", "=1+1", "=1+1"],
        "shapes.0.radius_mm": [5, 10, 5, 10],
        "status": ["done", "done", "done", "failed"],
        "thq": [1.0, 2.0, 0.5, np.nan],
        "thq_bound": [2.0, 2.0, np.inf, np.nan],
    }
)


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("thq > 0.5", [0, 1]),
        ("0.5 <= thq < 2", [0, 2]),
        ("patient == 'a&b' and not thq == 1", [1]),
        ('thq > 1.5 | status = "failed"', [1, 3]),
        ("(thq > 0) & (shapes.0.radius_mm == 5)", [0, 2]),
        ("`shapes.0.radius_mm` not in [5, -1]", [1, 3]),
        ("status in ('failed', 'pending')", [3]),
        ("thq / thq_bound > 0.9", [1]),
    ],
)
def test_where_selects(where, rows):
    assert list(query(TABLE, where).index) == rows


@pytest.mark.parametrize(
    "where",
    [
        "open('{}', 'w')",
        "__import__('pathlib').Path('{}').touch() == 1",
        "thq.to_csv('{}')",
        "@pd",
        "[thq for thq in thq]",
        "9 ** 9 ** 9 > thq",
        "patient * 1000000000 == 'x'",
        "thq",
        "thq >",
        "",
        "patient == 3",
        "status == done",
        "not " * 5000 + "thq",
    ],
    ids=lambda where: where[:30],
)
def test_where_refuses_all_but_conditions(tmp_path, where):
    with pytest.raises(InputError, match=r"^--where: "):
        query(TABLE, where.replace("{}", str(tmp_path / "made")))
    assert not list(tmp_path.iterdir())


def test_best_picks_among_done_rows():
    assert list(query(TABLE, best="thq").index) == [1]
    assert list(query(TABLE, best="thq", by=["patient"]).index) == [1, 2]
    assert list(query(TABLE, best="thq", by=["shapes.0.radius_mm"], lowest=True).index) == [1, 2]


def test_output_is_safe_for_its_readers():
    assert as_csv(TABLE).splitlines()[3] == "'=1+1,5,done,0.5,inf"
    assert json.loads(as_json(TABLE), parse_constant=pytest.fail)[3]["thq"] is None
