from jaxcitcom.benchmarks.convection import steady_rows
from jaxcitcom.benchmarks.euen2023 import CASES, PUBLISHED, Steady


def test_a_reference_is_a_published_value_and_a_case_without_one_is_not_judged():
    for name in CASES:
        published = PUBLISHED.get(name)
        values = (
            Steady(*(sum(pair) / 2 for pair in zip(*published, strict=True)))
            if published
            else Steady(1, 1, 1, 1)
        )
        for index, row in enumerate(steady_rows(name, values)):
            assert row.judged == bool(published)
            assert not published or row.reference in [source[index] for source in published]
        wrong = list(steady_rows(name, Steady(*(1.05 * value for value in values))))
        assert not any(row.judged and row.passed for row in wrong)
