import numpy as np
import pytest
from scipy import sparse

from pipeline.execution.rehearsal import Rehearsal
from pipeline.workflows.session import Session, parse_session
from tests.support.problems import problem_of


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("columns", "is_copied"), [(10, True), (10_000, False)])
def test_few_but_wide_rows_are_not_copied_to_the_second_compiler(form, columns, is_copied, tmp_path, monkeypatch):
    pieces = []
    monkeypatch.setattr(Rehearsal, "add", lambda _, piece: pieces.append(piece))
    problem = problem_of(form(np.ones((1000, columns))), np.ones(1000), 2)
    with Session(parse_session({"store": str(tmp_path)}), quiet=True) as session:
        session.rehearse(print, problem)
    assert bool(pieces) == is_copied
