import codecs

import pytest

from hsivi_diffusers import HSIVIError
from hsivi_diffusers.options.commands import DistillConfig, EvaluateConfig
from hsivi_diffusers.options.declaring import parse_options, read_config

EXPECTED = {"learning_rate": 1e-4, "max_train_steps": 1000, "output_dir": "Modèles/mon essai", "mixed_precision": "no"}
YAML = (
    "# A run\nlearning_rate: 1e-4\nmax-train-steps:\t1e3\noutput_dir: Modèles/mon essai\nmixed_precision: no\nseed:\n"
)
JSON = """{
\t"learning_rate": 1e-4, "max_train_steps": "1000",
\t"output_dir": "Modèles/mon essai", "mixed_precision": "no"
}"""


@pytest.mark.parametrize(("name", "text"), [("réglage 1.yaml", YAML), ("run.JSON", JSON), ("run.yml", JSON)])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_read_the_same_however_they_were_saved(name, text, encoding, tmp_path):
    (tmp_path / name).write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_config(DistillConfig, tmp_path / name) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"num_step: 3", "Did you mean num_steps"),
        (b"num_steps: 2.5", "whole number of at least 1"),
        (b"learning_rate: 0,001", "cannot be '0,001'"),
        (b"max_minutes: .inf", "max_minutes"),
        (b"recipe: quick", "one of fast, paper"),
        (b"seed: 1\nseed: 2", "set twice"),
        (b"num_steps: 1\nnum-steps: 2", "set twice"),
        (b"seed: [1, 2]", "several values"),
        (b"seed: 1\n  a: b", "line 2"),
        (b"seed=1", "option: value"),
        (b"seed: 1\noutput_dir: " + "Modèles".encode("cp1252"), "Save the file as UTF-8"),
        (codecs.BOM_UTF8 + b"#" * 70_000, "64 KiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_its_fault(content, message, tmp_path):
    (tmp_path / "run.yaml").write_bytes(content)
    with pytest.raises(HSIVIError, match=message) as error:
        read_config(DistillConfig, tmp_path / "run.yaml")
    assert "run.yaml" in str(error.value)


@pytest.mark.parametrize(("value", "expected"), [(2, (2,)), ("2", (2,)), ("1, 5", (1, 5)), ([1, 5], (1, 5))])
def test_an_option_of_several_values_takes_one_a_list_or_commas(value, expected):
    assert parse_options(EvaluateConfig, {"num_inference_steps": value}) == {"num_inference_steps": expected}


@pytest.mark.parametrize("value", ["1,", "1 2", "1,0", [], [1, 2.5], {1: 2}])
def test_each_of_several_values_is_checked(value):
    with pytest.raises(HSIVIError, match="whole number of at least 1, or to several with commas"):
        parse_options(EvaluateConfig, {"num_inference_steps": value})
