"""The options have one definition, from which the signatures and the journal's entry follow."""

import inspect
import pydoc

import pytest

import torchrel as tr
from tests.bookkeeping import PLANE_INPUTS, plane
from torchrel.study.options import OF_ANALYZE


def test_help_shows_every_option_with_its_default_and_explains_it():
    page = pydoc.render_doc(tr.analyze, renderer=pydoc.plaintext)
    assert "rtol: float = 0.05" in page and "**options" not in page
    assert "max_calls: int = 1000" in pydoc.render_doc(tr.Study, renderer=pydoc.plaintext)
    explained = tr.analyze.__doc__ + tr.Study.__doc__
    assert [name for name in OF_ANALYZE if f" {name}: " not in explained] == []


def test_a_study_refuses_the_options_that_need_a_g(tmp_path):
    assert "workers" not in inspect.signature(tr.Study).parameters
    with pytest.raises(TypeError, match=r"no option workers .*max_calls"):
        tr.Study(PLANE_INPUTS, workers=2)
    tr.Study(PLANE_INPUTS, directory=tmp_path).close()
    with pytest.raises(TypeError, match="no option callback"):
        tr.Study.load(tmp_path, callback=print)


def test_a_misspelt_option_is_refused_with_the_right_ones():
    with pytest.raises(TypeError, match=r"no option max_call here.*max_calls"):
        tr.analyze(plane, PLANE_INPUTS, max_call=5)
