"""Every script in examples/ runs, as a user would run it."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted(path for path in ROOT.glob("examples/*.py") if not path.name.startswith("_"))


def run(script, folder, *arguments):
    """The script's output. It runs in `folder`, and so writes nothing into the checkout."""
    paths = [str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]
    result = subprocess.run(
        [sys.executable, script, *arguments],
        cwd=folder,
        env={**os.environ, "MPLBACKEND": "Agg", "PYTHONPATH": os.pathsep.join(paths)},
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.returncode == 0, result.stderr
    assert "ConvergenceWarning" not in result.stderr
    return result.stdout


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_an_example_reports_its_result(script, tmp_path):
    assert run(script, tmp_path)
    pictures = list(tmp_path.glob("*.png"))
    assert pictures or "savefig" not in script.read_text()
    assert all(imread(picture)[..., :3].std() > 0 for picture in pictures)


def test_text_classification_reads_a_folder(tmp_path):
    for topic, text in {"cats": "it purrs and naps", "dogs": "it barks and fetches"}.items():
        (tmp_path / topic).mkdir()
        for k in range(10):
            (tmp_path / topic / f"{k}.txt").write_text(text)
    output = run(ROOT / "examples/text_classification.py", tmp_path, "words.png", tmp_path)
    assert "Accuracy 100.0% on 5 held-out documents" in output
    assert (tmp_path / "words.png").exists()


def test_claim_frequency_reads_a_file_with_a_rare_level(tmp_path):
    rng = np.random.default_rng(0)
    zone = np.append(rng.choice([1, 2, 3], 3000), np.arange(4, 204))
    claims = rng.poisson(np.where(zone == 2, 1.0, 0.3))
    pd.DataFrame({"zone": zone, "exposure": 1, "claims": claims}).to_csv(
        tmp_path / "a", index=False
    )
    output = run(ROOT / "examples/claim_frequency.py", tmp_path, "tariff.png", "a")
    assert "zone_2" in output
    assert "zone_other" in output
