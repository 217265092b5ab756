"""The performance measures: what each is called, what it means and what it should be."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from simstudy.analysis.choices import check_name
from simstudy.language.syntax import Node
from simstudy.scenario.measure_names import DIAGNOSTIC_SUFFIXES
from simstudy.scenario.measures import words
from simstudy.scenario.measures.words import Definitions

Kind = Literal["signed", "positive", "percent", "proportion", "count", "constant"]
Ideal = float | Literal["truth", "level", "low", "high"] | None

_ESTIMATES = ("unstable",)
_SES = ("unstable_se",)


@dataclass(frozen=True)
class Measure:
    """One variable of the summary.

    Attributes
    ----------
    kind
        The values that it takes.
    ideal
        A number, the estimand (``truth``), the nominal ``level``, or a direction.
    flags
        The summary's flags that, when set, mean that a few replicates dominate this measure.
    uses_reference, uses_terms
        Whether it needs the reference estimator's results, or those of the fit's other terms.
    threshold
        For a share of p-values below some limit, that limit.
    """

    name: str
    title: str
    meaning: str
    kind: Kind
    ideal: Ideal = None
    flags: tuple[str, ...] = ()
    uses_reference: bool = False
    uses_terms: bool = False
    threshold: Node | None = None

    @property
    def has_mcse(self) -> bool:
        return self.kind not in ("count", "constant")

    def reference_value(self, level: float) -> float | None:
        """The ideal as a number, where it is the same in every cell."""
        if self.ideal == "level":
            return level
        return None if isinstance(self.ideal, str) else self.ideal


# fmt: off
_ALL = (
    Measure("mean", "Mean", "The mean of the estimates.", "signed", "truth", _ESTIMATES),
    Measure("bias", "Bias", "The mean of estimate minus truth.", "signed", 0.0, _ESTIMATES),
    Measure("relative_bias", "Relative bias", "Bias divided by the truth.",
            "signed", 0.0, _ESTIMATES),
    Measure("sd", "SD", "The standard deviation of the estimates.", "positive", "low", _ESTIMATES),
    Measure("mse", "MSE", "The mean squared error.", "positive", "low", _ESTIMATES),
    Measure("rmse", "RMSE", "The root mean squared error.", "positive", "low", _ESTIMATES),
    Measure("relative_precision", "Precision gain (%)",
            "The gain in precision over the reference estimator, on the same data sets.",
            "percent", "high", _ESTIMATES, uses_reference=True),
    Measure("median_bias", "Median bias", "The median of estimate minus truth.", "signed", 0.0),
    Measure("median_abs_error", "Median abs. error", "The median distance from the truth.",
            "positive", "low"),
    Measure("interdecile_range", "Interdecile range",
            "The distance from the 10th to the 90th percentile of the estimates.",
            "positive", "low"),
    Measure("mean_se", "Mean SE", "The mean of the standard errors.", "positive", None, _SES),
    Measure("model_se", "Model SE", "The root mean square of the standard errors.",
            "positive", None, _SES),
    Measure("se_relative_error", "SE error (%)", "How far the model SE lies above the SD.",
            "percent", 0.0, _ESTIMATES + _SES),
    Measure("coverage", "Coverage", "The share of confidence sets that hold the truth.",
            "proportion", "level"),
    Measure("bias_eliminated_coverage", "Bias-eliminated coverage",
            "The share of confidence sets that hold the truth plus the bias.",
            "proportion", "level", _ESTIMATES),
    Measure("ci_length", "CI length", "The mean length of the confidence sets.",
            "positive", "low", _SES),
    Measure("median_ci_length", "Median CI length", "The median length of the confidence sets.",
            "positive", "low"),
    Measure("unbounded_rate", "Unbounded rate", "The share of confidence sets of infinite length.",
            "proportion", "low"),
    Measure("empty_rate", "Empty rate", "The share of confidence sets that are empty.",
            "proportion", "low"),
    Measure("rejection_rate", "Rejection rate",
            "The share of tests that reject: the size if the null holds, and else the power.",
            "proportion", threshold=words.parsed("1 - level")),
    Measure("failure_rate", "Failure rate", "The share of fits that failed.", "proportion", "low"),
    Measure("warning_rate", "Warning rate", "The share of fits that gave a warning.",
            "proportion", "low"),
    Measure("n_ok", "Used", "The replicates that the measures rest on.", "count"),
    Measure("n_failed", "Failed", "The replicates whose fit failed.", "count"),
    Measure("n_warned", "Warned", "The replicates that gave a warning, and are used.", "count"),
    Measure("n_trimmed", "Trimmed", "The replicates that trimming left out.", "count"),
    Measure("n_pending", "Pending", "The replicates asked for and not yet run.", "count"),
    Measure("truth", "Truth", "The estimand; its mean, if it varies by replicate.", "constant"),
)
# fmt: on
MEASURES = {measure.name: measure for measure in _ALL}
_BY_SPELLING = MEASURES | {"power": MEASURES["rejection_rate"]}


def describe_measure(name: str, own: Definitions | None = None) -> Measure:
    """A catalogued measure, one of a study's ``own``, or else the mean or SD of a diagnostic."""
    if name in MEASURES:
        return MEASURES[name]
    if own and name in own:
        return _own_measure(name, tuple(own.items()))
    diagnostic, _, statistic = name.rpartition("_")
    if statistic == "sd":
        return Measure(name, f"SD of {diagnostic}", f"The SD of {diagnostic}.", "positive")
    return Measure(name, f"Mean {diagnostic}", f"The mean of {diagnostic}.", "signed")


def find_measure(
    name: str, variables: Iterable[object] = (), own: Definitions | None = None
) -> Measure:
    """The measure that a user named: a study's ``own``, a catalogued one, or one of ``variables``.

    A catalogued measure may be in any letter case, and ``power`` is the rejection rate.
    """
    if own and name in own:
        return describe_measure(name, own)
    if measure := _BY_SPELLING.get(name.lower()):
        return measure
    diagnostics = [each for each in map(str, variables) if each.endswith(DIAGNOSTIC_SUFFIXES)]
    return describe_measure(
        check_name("measure", name, [*_BY_SPELLING, *(own or ()), *diagnostics])
    )


@lru_cache(maxsize=1024)
def _own_measure(name: str, definitions: tuple[tuple[str, str], ...]) -> Measure:
    own = dict(definitions)
    is_share, moments = words.is_share(name, own), words.moments_taken(name, own)
    return Measure(
        name,
        name,
        own[name],
        "proportion" if is_share else "signed",
        flags=_ESTIMATES * bool(moments & {"estimate", "error", words.DEVIATION})
        + _SES * bool(moments & {"se", "length", "lower", "upper"}),
        uses_reference=words.calls(name, own, "reference"),
        uses_terms=words.calls(name, own, "terms", *words.ADJUSTMENTS),
        threshold=words.threshold(name, own),
    )


def is_measure(name: str) -> bool:
    """Whether `find_measure` would take it, in a study with any diagnostics."""
    return name.lower() in _BY_SPELLING or name.endswith(DIAGNOSTIC_SUFFIXES)


def diagnostic_measures(diagnostics: Iterable[str]) -> list[str]:
    return [name + suffix for name in diagnostics for suffix in DIAGNOSTIC_SUFFIXES]


def unpaired_note(most: float) -> str:
    """For a measure that uses up to so many data sets for an estimator or the reference alone."""
    return (
        f"Not on the same data sets as the reference: up to {most:,.0f} in a cell count for only "
        "one of the two. Put reference() inside each statistic to pair them."
    )
