"""A quick part of the study in benchmarks/laws/study.py."""

import pytest
from study import try_case


@pytest.mark.parametrize("seed", range(48))
@pytest.mark.costly
def test_a_law_holds_and_x_is_the_reference_s(seed):
    _, unanswered, faults, _ = try_case(seed, 40)
    assert not unanswered and not faults
