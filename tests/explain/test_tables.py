import pytest

from torchrel.explain.explanation import Explanation


@pytest.mark.parametrize("encoding", ["cp1252", "cp1251", "cp932"])
def test_a_table_can_be_written_in_a_code_page_whatever_the_terminal_s_encoding(encoding):
    text = str(Explanation(notes=("g ≤ 0 at −3, in 2 × 2 runs ± 5 %",)))
    assert text.encode(encoding).decode(encoding) == "Note  g <= 0 at -3, in 2 x 2 runs ± 5 %"
