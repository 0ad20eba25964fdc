"""Whatever is done to a deposit, the answer is a report."""

import json
import random
import re

import pytest

from rdexfer.verify import Options, verify
from tests.verify import model as m

VALUES = [
    "",
    " ",
    "0",
    "-1",
    "'",
    "\\",
    "%s{0}",
    "é",
    "a b",
    "9" * 5000,
    "true",
    "domain",
    "xs:ID",
    "x:y",
    "&#10;",
]
ATTRIBUTES = [
    "type",
    "isRequired",
    "parent",
    "sep",
    "name",
    "encoding",
    "cksum",
    "cksumAlg",
    "compression",
    "rcdn",
    "registrarId",
    "resend",
]


def mutate(text, dice):
    """Mostly well-formed, so that the change reaches the checks behind the parser."""
    tag = dice.choice(list(re.finditer(r"<[\w:]+", text)))
    whole = re.compile(rf"{tag[0]}\b[^<>]*?(?:/>|>.*?</{tag[0][1:]}>)", re.S).match(text, tag.start())
    value = dice.choice(list(re.finditer(r'(?<=>)[^<>\n]+(?=<)|(?<==")(?!urn)[^"]+', text)))
    return dice.choice(
        [
            text[: whole.start()] + text[whole.end() :],
            text[: whole.start()] + whole[0] + text[whole.start() :],
            text[: tag.start()] + dice.choice([whole[0], m.EPP_PARAMS, "<x/>"]) + text[tag.start() :],
            text[: value.start()] + dice.choice(VALUES) + text[value.end() :],
            text[: tag.end()] + f' {dice.choice(ATTRIBUTES)}="{dice.choice(VALUES)}"' + text[tag.end() :],
        ]
    )


def fuzz(folder, model, seeds):
    layer, codes = folder / "base", set()
    verify(m.write(folder, model=model), layer=layer)
    deletes = [("host", "roid", "H1-T"), ("registrar", "id", "reg1"), ("domain", "name", "one.test")]
    deposit = m.write(
        folder, model=model, type="DIFF", day=1, deletes=deletes, extra=m.policy() + m.EPP_PARAMS
    )
    text = deposit.read_text()
    for seed in seeds:
        deposit.write_text(mutate(text, random.Random(seed)))
        report = verify(deposit, Options(workers=1), base=[layer], layer=folder / "own")
        codes |= {finding.code for finding in report.findings}
        shown = json.dumps(report.to_json())
        assert not any(value in shown for value in m.PERSONAL), seed
    return codes


@pytest.mark.parametrize("model", ["xml", "csv"])
def test_a_changed_deposit_gets_findings_and_no_traceback(tmp_path, model):
    assert "RDE_SCHEMA_VALIDATION_ERROR" in fuzz(tmp_path, model, range(25))
