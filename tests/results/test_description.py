import html
import re

import pypsa
import pytest
from networks import one_year

import pypsa_learning
from pypsa_learning import LearningError


def cells(text):
    return [line[2:-2].split(" | ") for line in text.splitlines() if line.startswith("|")]


def test_it_states_the_curves_their_sources_the_proof_and_the_versions():
    n = pypsa_learning.examples.village()
    n.learning.add("modules", preset="solar", members="solar", share=0.6, learning_rate=0.2)
    n.learning.add("labour", members="solar", share=0.4, learning_rate=0.2, initial_experience=4)
    assert "has not been solved" in n.learning.describe()
    n.optimize(multi_investment_periods=True)
    text, report = n.learning.describe(), n.learning.report
    _, _, modules, labour = cells(text)
    assert modules[:5] == ["modules", "solar", "20%", "7% (`asymptote`)", "60%"]
    assert (modules[-1], labour[-1], labour[5]) == ("(1)", "", "4")
    # The rate is the user's own, so the preset's source for it is not cited.
    assert "Floor: REMIND" in text
    assert "Rate:" not in text
    stated = re.search(r"gap of (\S+)% .* which is (\S+) ", text)
    share, money = (float(figure.replace(",", "")) for figure in stated.groups())
    assert report.gap <= share / 100 <= 1.01 * report.gap + 1e-9
    assert report.absolute_gap <= money <= 1.01 * report.absolute_gap + 1e-9
    assert "perfect foresight from 2030 to 2050" in text
    assert f"PyPSA {pypsa.__version__}" in text


@pytest.mark.slow
def test_a_myopic_run_claims_neither_foresight_nor_a_gap():
    n = pypsa_learning.examples.village()
    n.learning.add("solar", learning_rate=0.2, initial_experience=4)
    n.learning.optimize_myopic()
    text = n.learning.describe()
    assert ("myopic" in text, "No gap" in text, "perfect" in text) == (True, True, False)


def test_the_users_text_stays_text():
    markdown = pytest.importorskip("markdown")
    name = "<script>a|b</script> *c* _d_ [e](http://f) `g` \\ &lt; $h$\n# i"
    n = one_year()
    n.learning.remove("solar")
    with pytest.raises(LearningError, match="no technologies"):
        n.learning.describe()
    n.c.buses.static[name] = name
    n.learning.add(name, members="solar", learning_rate=0.2, initial_experience=2, by=name)
    page = markdown.markdown(n.learning.describe(), extensions=["tables"])
    assert set(re.findall(r"<(\w+)", page)) == {
        *["table", "thead", "tbody", "tr", "th", "td", "code", "p"]
    }
    shown = re.findall(r"<td>(.*?)</td>", page)
    assert len(shown) == 9
    assert html.unescape(shown[0]) == name.replace("\n", " ")
