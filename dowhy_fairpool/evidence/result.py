"""What an audit found."""

from __future__ import annotations

import html
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import pandas as pd

from ..errors import Caveat, FairPoolError, check_choice, listing, note_among, warn_of
from .flips import Decisions, combined_table, extreme_cut_offs, flip_table, group_table, row_table
from .groups import Bands
from .limits import limit_lines, limit_table
from .subject import Subject


class _BuiltOnRequest:
    """A field that may be given as a function, which is called when the field is first read."""

    def __get__(self, audit: object, owner: type) -> pd.DataFrame:
        if audit is None:
            raise AttributeError("twins")  # Tells the dataclass that there is no default.
        if callable(build := vars(audit)["twins"]):
            vars(audit)["twins"] = build()
        return cast(pd.DataFrame, vars(audit)["twins"])

    def __set__(self, audit: object, twins: pd.DataFrame) -> None:
        vars(audit)["twins"] = twins


@dataclass(frozen=True, repr=False, eq=False)
class Audit:
    r"""What an audit found. A gap holds only in the world, and on the rows, it was measured in.

    A mean gap shrinks with the score, though people are chosen by rank. A *rank gap* is the change
    in a person's percentile, from 0 to 1, which no rescaling alters.

    Attributes
    ----------
    summary : pandas.DataFrame
        A line an expert. NaN means not measured, as for one who models no protected variable.

        - ``mean_gap``, ``max_gap``, ``share_above_tolerance``: how far the score itself moves.
          Here ``max_gap`` is the largest of any row. The option of that name limits the mean.
        - ``n_rows``, and a ``note`` with every caveat of the figures.
        - ``rank_gap``, with the standard errors ``mean_gap_error`` and ``rank_gap_error``. These
          count the sampling error of the rows, not the error of fitting.
        - ``rank_gap_floor`` and ``rank_gap_floor_error``: the least that the rank gap can be, from
          the graph and the rows alone. ``floor_note`` says why one was not measured.
        - ``rank_gap_upper``: a bound that counts the error of fitting. It needs ``fitted_on``.
        - ``rank_bias``: how far the mean percentile under the protected setting that the score
          ``favours`` is from that under the least favoured. For labels, it is by the score of
          ``label``. A higher score counts as better, unless ``higher_is_better=False`` was given.
        - ``rank_gap_all_paths``: the rank gap if the paths through resolving variables count too.
    twins : pandas.DataFrame
        A line for each distinct twin: ``expert``, ``row``, its posterior ``weight``, each variable
        beside ``<variable>_twin``, ``prediction``, ``prediction_twin`` and ``gap``. For
        probabilities there is a ``prediction_<label>`` for each label. It is built when first read.
    gaps, rank_gaps : pandas.DataFrame
        Each row's gap and rank gap, a column an expert. `Learning.gaps` and `Calibration.gaps` have
        one line for each expert instead. These are the terms of the summary's means, and rough for
        a row with missing cells. For one person, use ``flips(by_row=True)`` or `policy_effects`.
    tolerance : float
        The gap above which a row counts in ``share_above_tolerance``.
    simulated : bool
        Whether the people were drawn from the experts' models.
    values : dict
        By expert and protected variable, the values that were compared.
    confidence : float or None
        That of ``rank_gap_upper``, if it was measured.
    caveats : tuple
        What the notes and warnings are made from, each as in `FairnessWarning`.
    contradicted : list of str
        The experts in whose world the floor proves the measured rank gap too small.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nY = A + normal(0, 1)")
    >>> fp.audit_fairness(lambda df: 3 * df["A"], [model], target="Y", protected="A")
    <Audit, mean gap by world: expert_0 3; rank gap: expert_0 0.5>
    """

    summary: pd.DataFrame
    twins: _BuiltOnRequest = _BuiltOnRequest()
    gaps: pd.DataFrame  # type: ignore[misc]
    tolerance: float  # type: ignore[misc]
    simulated: bool = False
    rank_gaps: pd.DataFrame | None = None
    values: Mapping[str, Mapping[str, list[Any]]] | None = None
    _decisions: Decisions | None = None
    confidence: float | None = None
    caveats: tuple[Caveat, ...] = ()
    #: What was audited, by which a report tells whether the audit is of its score and rows.
    subject: Subject | None = None

    @property
    def decisions(self) -> Decisions:
        """What `flips` is worked out from, for comparisons and reports."""
        unmeasured = dict.fromkeys(self.summary.index)
        return self._decisions or Decisions(unmeasured, unmeasured)

    @property
    def contradicted(self) -> list[str]:
        """The experts in whose world the floor proves the measured rank gap too small."""
        return [each.experts[0] for each in self.caveats if each.code == "floor above gap"]

    def flips(
        self,
        *,
        top: float | None = None,
        threshold: float | None = None,
        label: Any = None,
        by_group: bool | str = False,
        by_row: bool = False,
        bands: Bands | None = None,
        higher_is_better: bool | None = None,
        all_paths: bool = False,
    ) -> pd.DataFrame:
        r"""Count the people who have a twin on the other side of a cut-off.

        Parameters
        ----------
        top : float or int, optional
            Select the best share of the audited people, by default 0.25, or from 2 this many. All
            who tie with the last are selected too, or none of them if that is nearly everyone.
        threshold : float, optional
            Or else, select the scores of at least this; or of at most, if a high score is a harm.
            In the audit of a `DecisionRule`, the default is its own cut-off. A pool that was
            learned with ``top=`` or ``bands=`` has those as defaults.
        label, higher_is_better : optional
            As in `audit_fairness`, and by default the audit's. Of 0 and 1, or False and True, the
            second label need not be named.
        by_group : bool or "combined"
            Break the result down by each protected variable, or by each combination of them.
        by_row : bool
            List every person instead.
        bands : dict, optional
            By protected number, where a new group starts: ``{"age": [40]}`` gives "under 40" and
            "40 or more". By default, a number with over ten values is cut into quarters.
        all_paths : bool
            Count the paths through resolving variables too.

        Returns
        -------
        pandas.DataFrame
            By expert: ``flip_rate``, the share ``selected``, ``cut_off``, and
            ``selected_flip_rate``, the share of the selected who would not be.

            By group: ``n_rows``, and the shares of that group who are ``selected``, ``would_gain``
            and ``would_lose``. The ``impact_ratio`` is ``selected`` over the most selected group's,
            with a 95% interval from ``impact_ratio_low`` to ``impact_ratio_high``. Where the rows
            have an outcome with two labels, ``true_positive_rate`` is the share selected among
            those with the good outcome, and ``false_positive_rate`` among the others.

            People whose group is not known have a line, with NaN. They set no standard, so their
            ratio may pass 1. Nor does a group of under 30 rows, unless it has 5, and clearly leads
            or there are not two larger groups. A group with none to compare with has no interval.

            By row: ``selected``, and for each expert the chance of the other decision.
            ``attrs["error"]`` has their Monte Carlo errors, by expert and in the order of the rows.
            A row whose twins depend on a missing cell is drawn again, far more closely than the
            audit's means need. Where that fails it has NaN, and ``attrs["notes"]`` says so.

            ``attrs["note"]`` has any caveats, such as of a cut-off that selects nobody.

        Examples
        --------
        >>> import dowhy_fairpool as fp
        >>> model = fp.from_equations("A = bernoulli(0.5)\nX = A + uniform(0, 2)\nY = X")
        >>> audit = fp.audit_fairness(lambda df: df["X"], [model], target="Y", protected="A")
        >>> audit.flips(threshold=2).round(1).to_dict("records")
        [{'flip_rate': 0.5, 'selected': 0.2, 'cut_off': 2.0, 'selected_flip_rate': 1.0}]
        """
        decisions = self.decisions
        rule = decisions.cut_off(top, threshold, label, higher_is_better)
        if isinstance(by_group, str):
            check_choice("by_group", by_group, ["combined"])
        if by_row and by_group:
            raise FairPoolError("by_row= and by_group= ask for different tables. Give one of them.")
        if by_row and self.simulated:
            raise FairPoolError("Simulated people have no rows to list. Audit a table of people.")
        if bands and not by_group:
            raise FairPoolError("bands= cuts people into groups. Give by_group=True too.")
        cuts = decisions.check_bands(bands)
        worlds = decisions.worlds(all_paths)
        caveats = list(extreme_cut_offs(worlds, rule))
        if by_row:
            table, of_rows = row_table(worlds, rule, self.gaps.index)
            caveats += of_rows
        elif by_group:
            table = (combined_table if by_group == "combined" else group_table)(worlds, rule, cuts)
        else:
            table = flip_table(worlds, rule)
        if caveats:
            table.attrs["note"] = note_among(caveats, list(worlds))
        warn_of(caveats)
        return table

    def limits(self, *, top: float | None = None, threshold: float | None = None) -> pd.DataFrame:
        r"""Say whether these people meet each limit that the score was made within.

        Parameters
        ----------
        top, threshold
            The decision of an impact ratio, as in `flips`. Its groups are those that were stated.

        Returns
        -------
        pandas.DataFrame
            A line for each option that set a limit; ``min_impact_ratio`` has one for each protected
            variable. A guarantee counts as a ``max_rank_gap`` of 0.

            - The ``limit``, and the ``figure``, with a 95% interval from ``low`` to ``high``. That
              of the rank gap starts at any floor above it, and reaches to any upper bound.
            - The ``verdict`` is ``met`` if the whole interval is within the limit, ``not met`` if
              none of it is, and else ``too close to tell``, or ``not measured``. A gap is never
              called met if a floor contradicts it, or if a hidden cause is left out.
            - ``of``: the least favourable expert, or the protected variable, whose least selected
              ``group`` follows. The ``note`` has the figure's caveats.

        Examples
        --------
        >>> import dowhy_fairpool as fp
        >>> model = fp.from_equations("A = bernoulli(0.5)\nX = normal(0, 1)\nY = X + A")
        >>> audit = fp.FairPool([model], target="Y", protected="A").audit(n_people=100)
        >>> audit.limits()["verdict"].to_dict()
        {'max_rank_gap': 'met'}
        """
        decisions = self.decisions
        rule = decisions.cut_off(top, threshold, None, None)
        lines = limit_lines(self.summary, decisions, self.caveats, rule)
        return limit_table(lines, list(self.summary.index))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"twins": self.twins}

    def __repr__(self) -> str:
        mean_gaps = self._by_world("mean_gap")
        rank_gaps = self._by_world("rank_gap")
        text = f"mean gap by world: {mean_gaps}; rank gap: {rank_gaps}"
        if self.contradicted:
            floors = self.summary["rank_gap_floor"]
            least = listing(f"{name} {floors[name]:.3g}" for name in self.contradicted)
            text += f"; but by the rows alone at least: {least}"
        if self.confidence is not None:
            bounds = self._by_world("rank_gap_upper")
            text += f"; at confidence {self.confidence:g} at most: {bounds}"
        return f"<Audit, {text}>"

    def _by_world(self, column: str) -> str:
        figures = self.summary.reindex(columns=[column, "note"]).fillna({"note": ""})
        return listing(
            f"{expert} not measured"
            if pd.isna(gap)
            else f"{expert} {gap:.3g}{self._mark(expert) if note else ''}"
            for expert, gap, note in figures.itertuples()
        )

    def _mark(self, expert: str) -> str:
        kinds = {caveat.figure for caveat in self.caveats if caveat.holds_for(expert)}
        return " (see the note)" if kinds and "people" not in kinds else " (in part)"

    def _repr_html_(self) -> str:
        values = "".join(
            f"<p>In the world of {html.escape(str(expert))}, compared: "
            f"{html.escape(str(values))}</p>"
            for expert, values in (self.values or {}).items()
        )
        summary = self.summary.to_html(na_rep="not measured")
        return f"<p>{html.escape(repr(self)[1:-1])}</p>{summary}{values}"
