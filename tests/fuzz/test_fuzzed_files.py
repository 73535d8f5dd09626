"""A short run of the fuzzer of stored files."""

from fuzz_stored import fuzz_cache, fuzz_models


def test_a_changed_cache_is_made_again_or_is_safe_to_read(tmp_path):
    outcomes = fuzz_cache(tmp_path, 120, seed=0)
    assert outcomes["rebuilt"] > outcomes["believed"] > 0


def test_a_changed_model_file_is_refused_or_predicts(tmp_path):
    outcomes = fuzz_models(tmp_path, 600, seed=0)
    assert outcomes["refused"] > outcomes["believed"] > 0
