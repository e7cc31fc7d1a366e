from benchmarks.frontier_report import Result, calls_to_match


def test_a_sampler_is_matched_by_the_fewest_solver_calls_that_are_as_close():
    solvers = [Result("UniPC", calls, 0, "", {"d": d}) for calls, d in {3: 90.0, 5: 40.0, 7: 9.0, 10: 12.0}.items()]
    assert [calls_to_match(d, solvers) for d in (100, 40, 15, 10, 5)] == ["3", "5", "7", "7", "over 10"]
