"""What the report tells a reviewer."""

import html
import re
from datetime import date

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import accuracy_score, brier_score_loss, roc_auc_score

import dowhy_fairpool as fp

from ..expected_warnings import CONTRADICTED, SMALL_GROUP, expects
from ..illustrative import hiring, hiring_pool


def loans(size, seed=0):
    sex, race, c, first, second, noise = np.random.default_rng(seed).normal(size=(6, size))
    rows = pd.DataFrame({"sex": np.where(sex > 0, "M", "F"), "race": np.where(race > 0, "w", "b")})
    rows = rows.assign(savings=c, obrat=first - (sex > 0), income=(race > 0) + second)
    merit = rows.savings - rows.obrat + rows.income + noise
    return rows.assign(
        loan=np.where(merit > 0, "approved", "denied"), premium=40_000 - 9_000 * merit
    )


TRAIN, TEST = loans(2000), loans(800, seed=1)


def pool_for(target, **options):
    graph = f"sex -> obrat; race -> income; savings, obrat, income -> {target}"
    experts = {"one": fp.from_graph(graph, TRAIN)}
    return fp.FairPool(experts, **{"target": target, "protected": ["sex", "race"]} | options)


@pytest.fixture(scope="module")
def card():
    return pool_for("loan").learn(TRAIN, max_rank_gap=0.1, additive=True, label="approved")


@pytest.fixture
def read(tmp_path):
    """Write a page, and return its summary, all before the appendix, and the whole, as text."""

    def parts(pool, rows=TEST, **options):
        options["rows"] = options.pop("people", ())
        page = fp.write_report(pool, rows, tmp_path / "page.html", **options).read_text("utf-8")
        page = re.sub(r"</t[dh]>", " |", page.split("<body>")[1])
        ends = (page.index("</section>"), page.index('<section id="appendix">'), None)
        return [" ".join(html.unescape(re.sub("<[^>]*>", "", page[:end])).split()) for end in ends]

    return parts


def figures(pattern, text):
    return [float(each) for each in re.search(pattern.replace("#", r"([\d.]*\d)"), text).groups()]


def test_the_summary_counts_the_excused_paths_too(read):
    learned = pool_for("loan", resolving="obrat").learn(TRAIN, max_rank_gap=0.03, label="approved")
    summary = read(learned)[0]
    audits = [learned.audit(TEST), learned.audit(TEST, resolving=())]
    expected = [100 * each.flips()["flip_rate"].item() for each in audits]
    shown = figures("Then # in a hundred.*passes through obrat. Counting.* it is # in a", summary)
    assert shown == pytest.approx(expected, abs=0.5)
    assert shown[1] > 2 * shown[0]


@pytest.mark.slow
def test_the_summary_says_what_it_assumes_and_when(read, card):
    before = date.today().isoformat()
    summary, body, _ = read(card, higher_is_better=True)
    assert before in summary or date.today().isoformat() in summary
    for words in (
        fp.__version__,
        "800 people and 7 columns",
        "graph of one is right",
        "their rank",
    ):
        assert words in summary
    assert len(summary.split()) < 330
    assert not re.search(r"\w=|from_graph|random_state", body)


def test_the_page_goes_by_the_label_that_was_learned_for(read, card):
    summary, body, _ = read(card)
    assert "The score favours race “w” and sex “M”" in summary
    points = card.scorecard().query("feature == 'income'")["points"]
    assert points.iloc[0] < points.iloc[-1]
    assert re.search(rf"income \|Points \| \S+ \|{points.iloc[0]:.2f}", body)


@pytest.mark.slow
def test_nobody_is_favoured_until_the_user_says_what_is_good(read):
    learned = pool_for("premium", protected="sex").learn(TRAIN, max_rank_gap=0.1)
    summary, _, whole = read(learned, people=[0])
    assert "favours" not in whole
    assert re.search("scores [0-9.]+ percentiles higher with sex “F” than with sex “M”", summary)
    assert not re.search(r"\de[+-]\d\d\b|\.\d{7}", whole)
    audit = learned.audit(TEST, higher_is_better=False)
    for options in ({"higher_is_better": False}, {"audit": audit}):
        summary = read(learned, **options)[0]
        assert "favours sex “M”" in summary
        assert "25% with the lowest score" in summary
        assert "People with sex “F” are selected least often" in summary
    assert "favours" not in read(pool_for("loan").learn(TRAIN, max_rank_gap=0.1))[2]


@pytest.mark.parametrize("threshold", [0.5, 0.9123456789012345])
def test_accuracy_is_scikit_learns_at_the_cut_off(read, card, threshold):
    whole = read(card, threshold=threshold)[2]
    scores, approved = card.predict_proba(TEST)["approved"], TEST.loan == "approved"
    expected = [
        accuracy_score(approved, scores >= threshold),
        brier_score_loss(approved, scores),
        roc_auc_score(approved, scores),
    ]
    assert figures(r"This pool \|# \|# \|#", whole) == pytest.approx(expected, abs=0.005)
    assert "0.9123456" not in whole


@pytest.mark.slow
def test_people_are_shown_by_their_index_with_only_what_is_read(read, card):
    rows = TEST.rename(index="id{}".format)
    body = read(card, rows, people=list(rows.index[:23]))[1]
    people = body[body.index("The people asked for") :]
    assert "first 20 of these 23 people. The other 3 are left out" in people
    assert "Why row id19 has" in people
    assert "id22 |" in people
    assert not re.search("race|sex|premium", people)


@pytest.mark.slow
@expects(CONTRADICTED)
def test_a_link_that_the_score_reads_is_not_called_removed(read):
    rows = hiring()
    graphs = {"a": "sex -> hours -> pay; degree -> pay", "b": "sex -> hours; degree -> pay"}
    experts = {name: fp.from_graph(graph, rows) for name, graph in graphs.items()}
    pool = fp.FairPool(experts, target="pay", protected="sex", rule="union")
    whole = read(pool.learn(rows, max_rank_gap=0.1), rows)[2]
    assert "hours → pay |50% |It reads hours." in whole
    assert "hours → pay |50% |removed" in read(pool, rows)[2]


@pytest.mark.slow
def test_groups_are_combined_banded_and_counted(read, card):
    rows = TEST.assign(sex=TEST.sex.mask(TEST.index < 3))
    summary, body, _ = read(card, rows, top=0.3)
    line = card.audit(rows).flips(top=0.3, by_group="combined").loc["one", "b", "F"]
    ratio = f"{line.impact_ratio:.2f} ({line.impact_ratio_low:.2f} to {line.impact_ratio_high:.2f})"
    assert f"b, F |{line.n_rows:.0f} |{line.selected:.0%} |{ratio} |clearly under" in body
    assert f"{ratio} for race “b” and sex “F”: clearly under four fifths" in summary
    assert "The group of 3 people is not known" in body
    banded = read(hiring_pool(protected="age"), hiring(300), bands={"age": [40]})[1]
    assert f"under 40 |{hiring(300).age.lt(40).sum()} |" in banded


@pytest.mark.slow
def test_other_scores_are_compared_near_the_top(read, card):
    columns = ["savings", "obrat", "income"]
    tree = HistGradientBoostingClassifier(max_iter=30).fit(TRAIN[columns], TRAIN.loan)
    summary, body, _ = read(card, compare={"<b>today</b>": tree}, top=0.3)
    line = card.compare({"today": tree}, TEST, top=0.3).loc["today"]
    assert "Is it better than <b>today</b>? It is less accurate" in summary
    shown = figures("against #.*>, # in a hundred.*ratio is #. The two scores decide #%", summary)
    expected = [line.accuracy, 100 * line.flip_rate, line.least_impact_ratio, 100 * line.changed]
    assert shown == pytest.approx(expected, rel=0.04)
    assert body.index("Against other scores") < body.index("How each group fares")

    summary, body, _ = read(card, predictor=tree, top=0.3, people=[0])
    assert figures("Then # in a hundred", summary) == pytest.approx([100 * line.flip_rate], abs=0.5)
    assert figures("“approved” is #", summary) == pytest.approx([line.accuracy], abs=0.005)
    assert "Nothing is guaranteed of this score" in body
    assert not re.search("budget|scorecard|fingerprint", body)


@pytest.mark.slow
def test_an_audit_of_another_model_or_other_columns_is_not_used(read):
    learned = pool_for("premium", missing="integrate").learn(TRAIN, max_rank_gap=0.1)
    with pytest.warns(fp.FairnessWarning, match="no column for 'obrat'"):
        blind = learned.audit(TEST.rename(columns={"obrat": "debt"}))
    with pytest.warns(fp.FairnessWarning, match=r"other columns \(obrat\)"):
        assert read(learned, audit=blind) == read(learned)
    scores = [lambda t: t.savings, lambda t: t.income]
    audit = learned.audit(TEST, predictor=scores[0])
    assert read(learned, predictor=scores[0], audit=audit) == read(learned, predictor=scores[0])
    with pytest.warns(fp.FairnessWarning, match="another predictor"):
        read(learned, predictor=scores[1], audit=audit)


@pytest.mark.slow
@expects(SMALL_GROUP, CONTRADICTED)
def test_caveats_stand_beside_their_figure_under_the_readable_name(read):
    learned = pool_for("premium", missing="integrate").learn(TRAIN, max_rank_gap=0.1)
    with pytest.warns(fp.FairnessWarning, match="Every cell of 'obrat'"):
        summary = read(learned, TEST.assign(obrat=np.nan), names={"obrat": "debt ratio"})[0]
    flips = summary[summary.index("How many people") : summary.index("Who scores higher")]
    assert "Every cell of debt ratio is empty, so" in flips


def test_names_replace_variables_and_labels(read, card):
    names = {
        "obrat": "debt <ratio>",
        "M": "man",
        ("race", "w"): "white",
        "loan": {"approved": "yes"},
    }
    summary, body, whole = read(card, names=names, people=[0])
    assert "favours race “white” and sex “man”" in summary
    assert "AUC for “yes”" in summary
    assert "debt <ratio>" in summary
    assert not re.search("obrat|approved", body)
    assert "obrat is “debt <ratio>”" in whole


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": {"obratt": "x"}}, "no variable and no label. Did you mean 'obrat'"),
        ({"names": {("sex", "X"): "x"}}, "no label of 'sex'. Choose from 'F', 'M'"),
        ({"names": {"obrat": "income"}}, "two variables are called 'income'"),
        ({"bands": {"age": [40]}}, "no protected variable"),
        ({"bands": {"sex": [1]}}, "has the labels"),
        ({"predictor": lambda t: t["salary"]}, "The predictor failed"),
        ({"compare": {"today": lambda t: t["salary"]}}, "The score 'today'"),
    ],
)
def test_refusals(read, card, options, message):
    with pytest.raises(fp.FairPoolError, match=message):
        read(card, TEST[:60], **options)


@pytest.mark.slow
def test_the_experts_select_as_many_as_a_predictor_on_another_scale(read):
    def accuracies(**cut_off):
        options = {"predictor": lambda t: 100 * t.savings, "label": "approved"} | cut_off
        return re.findall(r"every column \|([\d.]+)", read(pool_for("loan"), **options)[1])

    assert accuracies(threshold=50) == accuracies(top=(TEST.savings >= 0.5).mean()) != []


def test_who_is_favoured_is_also_said_for_all_paths(read):
    def score(people):
        # It offsets half of what obrat gives men, so it leans the other way once obrat is excused.
        return people.savings - people.obrat - (people.sex == "M") / 2

    pool = pool_for("loan", protected="sex", resolving="obrat")
    summary, body, _ = read(pool, predictor=score, label="approved")
    all_paths, excused = summary.split("Counting all paths:")[1].split("Excusing what passes")
    assert "favours sex “M”" in all_paths
    assert "favours sex “F”" in excused
    audit = pool.audit(TEST, predictor=score, label="approved", resolving=())
    expected = audit.summary["rank_bias"].item(), audit.flips()["selected_flip_rate"].item()
    shown = figures("scores # percentiles.* # in a hundred owe", all_paths)
    assert shown == pytest.approx(100 * np.array(expected), abs=0.5)
    assert "They leave out what passes through obrat" in body


@pytest.mark.slow
def test_a_rule_is_compared_at_its_own_share_whatever_the_other_scale(read, card):
    def today(people):
        return 1 / (1 + np.exp(3 + people.obrat - people.savings))

    rule = fp.DecisionRule(card, TEST, top=0.7)
    pages = read(rule, compare={"today": today}), read(card, top=0.7, compare={"today": today})
    of_rule, of_pool = (re.search("Under today.*differently", page[0])[0] for page in pages)
    assert of_rule == of_pool
    assert "the cut-off that selects the same share" in pages[0][1]

    summary = read(card, threshold=rule.cut_off, compare={"today": today})[0]
    share = (today(TEST) >= rule.cut_off).mean()
    assert f"At this cut-off it selects {share:.0%}, and the first score 70%" in summary


@pytest.mark.parametrize("cut_off", [{"top": 0.3}, {"threshold": 0.95}])
@pytest.mark.parametrize("higher_is_better", [True, False])
def test_one_score_for_everyone_is_as_accurate_as_it_can_be(read, card, cut_off, higher_is_better):
    body = read(card, higher_is_better=higher_is_better, **cut_off)[1]
    commonest = TEST.loan.value_counts(normalize=True).max()
    assert figures(r"One score for everyone \|#", body) == pytest.approx([commonest], abs=0.006)


def test_one_group_alone_gets_no_verdict(read):
    summary, body, _ = read(pool_for("loan", protected="sex"), TEST[TEST.sex == "M"])
    assert "How does each group fare? Not measured" in summary
    assert "clearly over" not in body


def test_a_label_is_named_under_an_expert_with_a_hidden_cause(read):
    expert = fp.confound(pool_for("loan").experts["one"], ("sex", "obrat"), 0.2)
    pool = fp.FairPool([expert], target="loan", protected="sex")
    assert "women" in read(pool, TEST[:200], names={"F": "women"})[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "as_list"), [(np.int64(3), [3]), (None, []), (np.arange(2), [0, 1])]
)
def test_rows_may_be_one_label_or_none(read, card, rows, as_list):
    assert read(card, TEST[:150], people=rows) == read(card, TEST[:150], people=as_list)
