import shutil
from pathlib import Path

from huggingface_hub import ModelCard

from tests.hub.cards import evaluate


def test_a_new_card_has_the_run_and_admits_to_no_evaluation(finished_run):
    card = ModelCard.load(finished_run / "README.md")
    assert "has not been evaluated" in card.text and card.data.eval_results is None
    assert all(part in card.text for part in ("`fast`", "14 updates", "(samples.png)", "trust_remote_code=True"))


def test_edits_survive_and_old_results_do_not(sampler):
    card = evaluate(sampler, 111.0)
    card.data.license, card.data.tags = "mit", ["mine"]
    card.text = card.text.replace("# HSIVI sampler", "# My sampler").replace(
        "## Results", "## Results\n\nBeside {{ it }}."
    )
    card.text = card.text.replace("- Reference:", "Inside a block.\n- Reference:")
    (sampler / "README.md").write_text(f"{card}\nAt the end.\n", encoding="utf-8-sig", newline="\r\n")
    card = evaluate(sampler, 222.0)
    assert all(card.text.count(edit) == 1 for edit in ("# My sampler", "Beside {{ it }}.", "At the end."))
    assert (card.data.license, card.data.tags) == ("mit", ["mine"])
    assert "222.00" in card.text and "111.00" not in card.text and "not been evaluated" not in card.text
    assert [(r.metric_name, r.metric_value) for r in card.data.eval_results][:2] == [
        ("FD-DINOv2-S at 2 steps", 222),
        ("KD-DINOv2-S at 2 steps", 0.1),
    ]
    assert "Inside a block." not in card.text
    assert any("Inside a block." in path.read_text("utf-8") for path in sampler.glob("logs/card-*.md"))
    assert str(evaluate(sampler, 222.0)) == str(card)


def test_a_card_written_from_scratch_gains_the_results(sampler):
    (sampler / "README.md").write_text("All mine.")
    card = evaluate(sampler, 111.0)
    assert "All mine." in card.text and "111.00" in card.text and card.data.library_name == "diffusers"


def test_names_stay_text(sampler):
    name = "a|b: {{ 7*7 }} <!-- /hsivi:evaluation -->\n---\n# c"
    evaluate(sampler, 1.0, name)
    card = evaluate(sampler, 2.0, name)
    assert card.data.eval_results[0].dataset_name == name
    assert card.text.count(r"a\|b: {{ 7\*7 }} &lt;!-- /hsivi:evaluation --> --- # c") == 1


def test_an_edit_inside_a_block_of_an_older_card_stays_in_the_card(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "formats" / "v4" / "dial", tmp_path / "older")
    text = (folder / "README.md").read_text("utf-8")
    (folder / "README.md").write_text(
        text.replace("<!-- hsivi:training -->", "<!-- hsivi:training -->\nMy own line."), "utf-8"
    )
    card = evaluate(folder, 111.0)
    assert card.text.count("My own line.") == card.text.count("- Recipe:") == 1 and "111.00" in card.text
