import json
import runpy
from importlib import resources

from problems import reference

import spldv_py as sp


def test_the_demo_prints_our_numbers_beside_rs(capsys):
    runpy.run_path(str(resources.files(sp) / "demo.py"), run_name="__main__")
    printed = capsys.readouterr().out
    rows = [line.split()[:3] for line in printed.splitlines()]
    assert ["lambda", "0.4558", "0.4545"] in rows
    assert ["lambda", "0.4668", "0.4668"] in rows
    assert printed.isascii()  # so that it can go to a file on Windows


def test_the_numbers_that_ship_with_the_demo_are_rs():
    shipped = json.loads((resources.files(sp.datasets) / "col_old_in_r.json").read_bytes())
    for estimator in ("gmm", "lgmm", "ris"):
        recorded = {case["name"]: case for case in reference("spldv_col_old")[estimator]}
        for case in shipped[estimator]:
            assert case.items() <= recorded[case["name"]].items()
