import re
from pathlib import Path

import blindbeam.phy


def test_the_table_from_the_paper_to_the_code_names_what_exists():
    manual = (Path(__file__).parents[3] / "docs" / "algorithms.md").read_text()
    rows = re.findall(r"\| `([\w./]+\.py)` \| (.*) \|", manual)
    assert len(rows) > 15
    for file, functions in rows:
        source = (Path(blindbeam.phy.__file__).parent / file).read_text()
        assert all(f"def {name}(" in source for name in re.findall(r"`(\w+)`", functions)), (file, functions)
