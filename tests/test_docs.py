import re
from pathlib import Path

import pytest
from support import quick

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.filterwarnings("ignore:All replications are identical")
def test_the_manuals_models_match_theory():
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "models.md").read_text(encoding="utf-8"), re.S)
    Path("manual.py").write_text("\n\n".join(blocks))
    odds = 0.52 / 0.48
    ruined = quick("manual.py:Ruin", engine="merge").summary["mean"][0]
    assert ruined == pytest.approx((odds**3 - odds**10) / (1 - odds**10))
    present = quick("manual.py:Desk", horizon=2000, warmup=100).summary.set_index("output").loc["present"]
    truth = sum(n * 0.9**n for n in range(6)) / sum(0.9**n for n in range(6))
    assert abs(present["mean"] - truth) < 4 * present["sd"] / 10
    assert quick("manual.py:newsvendor", params={"stock": 10}, grid={"price": [2]}).summary["mean"][0] == 10
