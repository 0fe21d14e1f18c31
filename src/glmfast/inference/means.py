"""Marginal means, and the contrasts between them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast import options
from glmfast._types import Floats, Indices
from glmfast.errors import DataWarning, InputError, listing, warn
from glmfast.inference.averages import (
    Average,
    Averager,
    Estimand,
    drawn_table,
    estimands,
    rests_on_aliased,
    values_and_errors,
    warn_of_hidden_levels,
)
from glmfast.inference.displays import MOST_CELLS
from glmfast.inference.multiplicity import adjusted
from glmfast.inference.populations import Population
from glmfast.inference.scenarios import Scenario
from glmfast.progress import advance, tracking
from glmfast.results.abilities import Trait
from glmfast.results.estimates import critical_value
from glmfast.results.fit import Fit, parts_of
from glmfast.results.parts import Parts
from glmfast.results.row_columns import row_weights, training_column

if TYPE_CHECKING:
    import pandas as pd

MOST_MEANS, MOST_CONTRASTS = 10_000, 100_000
_FEW_VALUES = 20  # a number with no more than these is taken value by value
_ADJUSTMENTS = ("holm", "bonferroni", "tukey")
_Key = tuple[Any, ...]
_Axes = Mapping[str, Sequence[Any]]


def marginal_means(
    fit: Fit,
    variables: str | Sequence[str] | Mapping[str, Any],
    by: str | Sequence[str] | Mapping[str, Any] | None = None,
    over: str = "rows",
    weights: Any = None,
    *,
    alpha: float = 0.05,
    offset: float | None = None,
    progress: bool | str = "auto",
) -> pd.DataFrame:
    """The mean at each level or value, other things being equal: `estimate`, `se`, `lower`,
    `upper`.

    The index has the subgroup, the variables, and for classes the `class`. Intervals are formed on
    the scale of the link. A mean that the data do not determine is NaN, with a warning.

    Parameters
    ----------
    fit
        A fitted model.
    variables
        Names, or a dict of the values to take. By default a factor takes its levels, a number with
        up to 20 values those, and any other its 10%, 50% and 90% quantiles.
    by
        Columns whose levels are subgroups. Over rows they need not be in the model. A dict, such as
        ``{"year": [0, 5]}``, sets variables of the model to those values in all rows instead.
    over
        ``"rows"`` averages the predictions of the data's rows with the variables set, which gives
        standardised risks. ``"grid"`` averages the linear predictor over all levels of the other
        factors alike, with numbers at their means, as R's emmeans does.
    weights
        Of the rows in the average: a column's name, or a value per row.
    alpha
        One minus the level of the intervals.
    offset
        In the place of the model's. With 0, the mean is per unit of exposure.
    progress
        As in `GLM.fit`.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.glm("y ~ g", {"y": [1, 3, 4, 8], "g": list("aabb")}, "poisson")
    >>> gf.marginal_means(fit, "g")["estimate"].round(6).to_dict()
    {'a': 2.0, 'b': 6.0}
    """
    import pandas as pd

    parts = parts_of(fit, "gf.marginal_means")
    critical = critical_value(alpha, parts.estimates.df)
    means = _Means.of(parts, "gf.marginal_means", by, over, weights, offset)
    population, found = means.population, list[Estimand]()
    axes = {
        name: population.values_to_show(name, given, _FEW_VALUES)
        or ([] if given is not None else population.outer_and_middle(name))
        for name, given in population.read_variables(variables).items()
    }
    with np.errstate(all="ignore"), tracking("Averaging", "means", progress, means.count(axes)):
        for group, averages in means.by_subgroup(axes):
            for point, average in zip(itertools.product(*axes.values()), averages, strict=True):
                found += estimands(parts, _name(*group, *point), average)
        index = _index(parts, found, [*means.subgroups, *axes])
        if parts.has(Trait.POSTERIOR):
            return drawn_table(parts, found, alpha, index)
        warn_of_hidden_levels(parts)
        values, errors = values_and_errors(parts, found, "means", "by=", "over='grid'")
        link = next(iter(parts.distribution.quantities.values())).link
        centres = link(values)
        margins = np.outer([-critical, critical], errors / link.inverse_deriv(centres))
        lower, upper = np.sort([link.inverse(centres + own) for own in margins], axis=0)
    columns = {"estimate": values, "se": errors, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index)


def contrasts(
    fit: Fit,
    variable: str | Mapping[str, Any],
    by: str | Sequence[str] | Mapping[str, Any] | None = None,
    pairs: str = "baseline",
    kind: str = "difference",
    over: str = "rows",
    adjust: str | None = None,
    weights: Any = None,
    *,
    alpha: float = 0.05,
    offset: float | None = None,
    progress: bool | str = "auto",
) -> pd.DataFrame:
    """Differences or ratios of `marginal_means`, with their tests and intervals.

    Ratios are tested, and get their intervals, as logarithms.

    Parameters
    ----------
    fit
        A fitted model.
    variable
        A factor, a number with two values, or a dict with the values of one variable, such as
        ``{"age": [40, 60]}``.
    by, over, weights, alpha, offset, progress
        As in `marginal_means`.
    pairs
        Each level against the ``"baseline"``, each against ``"all"`` earlier ones, or each against
        the ``"adjacent"`` earlier one.
    kind
        ``"difference"``, ``"ratio"`` or, for probabilities, ``"odds_ratio"``.
    adjust
        ``"holm"``, ``"bonferroni"`` or, for all pairs, ``"tukey"``. P-values and intervals then
        hold for all contrasts of a subgroup together. Holm's intervals are Bonferroni's.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.glm("y ~ g", {"y": [1, 3, 4, 8], "g": list("aabb")}, "poisson")
    >>> gf.contrasts(fit, "g", kind="ratio")["estimate"].round(6).to_dict()
    {'b / a': 3.0}
    """
    import pandas as pd

    parts = parts_of(fit, "gf.contrasts")
    pairs = options.one_of("pairs", pairs, ("baseline", "all", "adjacent"))
    kind = options.one_of("kind", kind, ("difference", "ratio", "odds_ratio"))
    adjust = None if adjust is None else options.one_of("adjust", adjust, _ADJUSTMENTS)
    _refuse_unsuited(parts, pairs, kind, adjust, alpha)
    means = _Means.of(parts, "gf.contrasts", by, over, weights, offset)
    name, levels, baseline = _compared(means.population, variable)
    chosen = _pairs(
        parts, pairs, len(levels), baseline, math.prod(map(len, means.subgroups.values()))
    )
    sign, found = "-" if kind == "difference" else "/", list[Estimand]()
    with (
        np.errstate(all="ignore"),
        tracking("Averaging", "means", progress, means.count({name: levels})),
    ):
        for group, averages in means.by_subgroup({name: levels}):
            scaled = [_on_scale(parts, kind, own) for own in averages]
            for later, earlier in chosen:
                label = f"{_shown(levels[later])} {sign} {_shown(levels[earlier])}"
                found += estimands(
                    parts, _name(*group, label), scaled[later].minus(scaled[earlier])
                )
        index = _index(parts, found, [*means.subgroups, name])
        if parts.has(Trait.POSTERIOR):
            return drawn_table(parts, found, alpha, index, kind != "difference")
        values, errors = values_and_errors(parts, found, "contrasts", "by=", "over='grid'")
        statistics, pvalues, criticals = values / errors, np.empty(len(found)), np.empty(len(found))
        # A family is the pairs of one subgroup and one outcome.
        places = np.arange(len(found)).reshape(-1, len(chosen), len(parts.distribution.outcomes))
        for family in places.transpose(0, 2, 1).reshape(-1, len(chosen)):
            pvalues[family], criticals[family] = adjusted(
                adjust, statistics[family], parts.estimates.df, alpha, len(levels)
            )
        limits = values + np.outer([-1, 1], criticals * errors)
        if kind != "difference":
            values, errors, limits = np.exp(values), np.exp(values) * errors, np.exp(limits)
    columns = {"estimate": values, "se": errors, "statistic": statistics, "pvalue": pvalues}
    return pd.DataFrame({**columns, "lower": limits[0], "upper": limits[1]}, index)


@dataclass(frozen=True, eq=False)
class _Means:
    parts: Parts
    population: Population
    subgroups: _Axes
    # Over rows: the weight of each, and the place of its subgroup among all that are possible.
    weights: Floats | None = None
    codes: Indices | None = None

    @classmethod
    def of(
        cls, parts: Parts, purpose: str, by: Any, over: str, weights: Any, offset: float | None
    ) -> _Means:
        names = [] if by is None else [by] if isinstance(by, str) else by
        if not isinstance(names, list | tuple | Mapping) or not all(
            isinstance(own, str) for own in names
        ):
            raise InputError(
                f"by must be a column's name, a list of them or a dict of values, not {by!r:.60}."
            )
        is_grid = options.one_of("over", over, ("rows", "grid")) == "grid"
        population = Population.of_rows(parts, purpose, weights).with_offset(parts, offset)
        assert parts.training is not None
        given = population.read_variables(by) if isinstance(by, Mapping) else None
        if not is_grid and given is None:
            found = {name: _subgroups(parts, population, name) for name in names}
            axes = {name: levels for name, (levels, _) in found.items()}
            _refuse_size(math.prod(map(len, axes.values())), MOST_MEANS, "subgroups")
            codes = [own for _, own in found.values()]
            places = np.ravel_multi_index(codes, list(map(len, axes.values()))) if codes else None
            return cls(parts, population, axes, row_weights(parts, weights), places)
        if is_grid and weights is not None:
            raise InputError(
                "a balanced grid takes no weights. Leave them out, or use over='rows'."
            )
        population = population.balanced(parts) if is_grid else population
        axes = {
            name: population.values_to_show(name, values, _FEW_VALUES)
            or (_refuse_number(name) if values is None else [])
            for name, values in (given or dict.fromkeys(map(population.require, names))).items()
        }
        return cls(parts, population, axes)

    def count(self, axes: _Axes) -> int:
        if twice := [repr(name) for name in axes if name in self.subgroups]:
            raise InputError(f"{listing(twice)} cannot be both varied and in by. Leave out one.")
        size = math.prod(map(len, [*axes.values(), *self.subgroups.values()])) if axes else 0
        if not size:
            raise InputError("there are no means to compute. Name a variable, and give it values.")
        _refuse_size(size, min(MOST_MEANS, MOST_CELLS // len(self.parts.labels)), "means")
        for name in axes:
            self.population.warn_of_held_offset(name)
        return size

    def by_subgroup(self, axes: _Axes) -> Iterator[tuple[_Key, list[Average]]]:
        """The averages of each, with the last variable varying fastest."""
        keys = list(itertools.product(*self.subgroups.values()))
        if self.codes is None:
            both = {**self.subgroups, **axes}
            is_grid = self.population.typical
            averages = self._on_grid(both) if is_grid else self._over_rows(self.population, both)
            size = len(averages) // len(keys)
            yield from ((key, averages[k * size : (k + 1) * size]) for k, key in enumerate(keys))
        else:
            assert self.weights is not None
            order = np.argsort(self.codes.astype(np.int16), kind="stable")
            ends = np.bincount(self.codes, minlength=len(keys)).cumsum()
            for key, rows in zip(keys, np.split(order, ends[:-1]), strict=True):
                if self.weights[rows].any():
                    within = self.population.within(self.parts, self.weights, rows)
                    yield key, self._over_rows(within, axes)

    def _over_rows(self, population: Population, axes: _Axes) -> list[Average]:
        """One pass may serve all levels of a variable, so that is the one with the most."""
        longest = max(axes, key=lambda name: len(axes[name]))
        others = [name for name in axes if name != longest]
        found: dict[_Key, Average] = {}
        for places in itertools.product(*(range(len(axes[name])) for name in others)):
            point = dict(zip(others, places, strict=True))
            fixed = {name: axes[name][k] for name, k in point.items()}
            averager = Averager(self.parts, replace(population, fixed=fixed))
            for k, average in enumerate(averager.at_levels(longest, axes[longest])):
                found[tuple(point.get(name, k) for name in axes)] = average
                advance("means")
        return [found[key] for key in sorted(found)]

    def _on_grid(self, axes: _Axes) -> list[Average]:
        points = list(itertools.product(*axes.values()))
        grid = dict(zip(axes, map(list, zip(*points, strict=True)), strict=True))
        population = replace(self.population, fixed=grid, n_typical=len(points))
        averager, scenarios = Averager(self.parts, population), population.scenarios({})
        offsets, found = [np.full(len(points), own.offset) for own in scenarios], []
        for k in range(len(points)):
            pairs = zip(scenarios, offsets, strict=True)
            row = [Scenario(own.design.take(slice(k, k + 1)), shift[k]) for own, shift in pairs]
            found.append(averager.of_scenarios(row, np.ones(1)).average)
            advance("means")
        return found


def _subgroups(parts: Parts, population: Population, name: str) -> tuple[Sequence[Any], Any]:
    """Their levels, and the place of each row among those."""
    from glmfast.design.columns import Factor, Numbers
    from glmfast.design.renumbering import renumbered

    assert parts.training is not None
    training = parts.training.as_given
    column = training_column(training, name, "by")
    if (gaps := column.missing()) is not None and gaps.any():
        raise InputError(
            f"{name!r} is missing in {training.labels.some(gaps)}, which then have no subgroup. "
            "Give them a level of their own."
        )
    if parts.random and any(name in own.grouping.columns for own in parts.random.encodings):
        warn(
            f"The subgroups of {name!r} differ here only in their rows, as their random effects "
            "are averaged over. For each group's own mean, average fit.predict.",
            DataWarning,
        )
    for own in population.readers(name):
        if (coder := own.coder(name)) is not None:
            value: Any = coder.expression.evaluate({name: column}, training.labels)
            return coder.levels or (), coder.codes(value.factor, training.labels)
    factor = column if isinstance(column, Factor) else column.as_factor()
    codes, used = renumbered(factor.codes)
    is_fraction = isinstance(column, Numbers) and column.values.dtype.kind == "f"
    if is_fraction and len(used) > _FEW_VALUES and np.any(np.array(factor.levels) % 1):
        _refuse_number(name)
    return [factor.levels[k] for k in used.tolist()], codes


def _refuse_number(name: str) -> Any:
    raise InputError(
        f"{name!r} has too many values to be subgroups. Choose some, as in "
        f"by={{{name!r}: [1, 2]}}, or make a column of its bands."
    )


def _refuse_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(
            f"that would be a grid of {size:,} {what}, and the limit is {limit:,}. Choose fewer "
            "variables or values, or merge levels."
        )


def _refuse_unsuited(parts: Parts, pairs: str, kind: str, adjust: str | None, alpha: float) -> None:
    options.number("alpha", alpha, 0, 1)
    if adjust == "tukey" and pairs != "all":
        raise InputError("Tukey's adjustment is for pairs='all'. Use those, or adjust='holm'.")
    if adjust is not None and not parts.has(Trait.ERRORS):
        raise InputError("this model has no p-values to adjust. Leave out adjust.")
    if kind == "odds_ratio" and not parts.distribution.is_proportion:
        raise InputError(
            f"odds are of a probability, and the mean of this {parts.distribution.title} fit is "
            "none. Use kind='ratio'."
        )


def _compared(population: Population, variable: Any) -> tuple[str, Sequence[Any], int]:
    """The variable, its values, and the place of the baseline among them."""
    asked = population.read_variables(variable)
    if len(asked) != 1:
        raise InputError("contrasts are between the levels of one variable. Give others as by=.")
    ((name, given),) = asked.items()
    levels = population.values_to_show(name, given, 2)
    if levels is None:
        raise InputError(
            f"{name!r} is a number with many values. Choose those to compare, as in "
            f"{{{name!r}: [1, 2]}}, or use gf.marginal_effects for its slope."
        )
    if not len(set(levels)) == len(levels) > 1:
        raise InputError(f"a contrast needs two or more different values of {name!r}.")
    first = population.levels(name) if given is None else None
    return name, levels, list(levels).index(first[0]) if first else 0


def _pairs(
    parts: Parts, pairs: str, n_levels: int, baseline: int, n_subgroups: int
) -> list[tuple[int, int]]:
    count = math.comb(n_levels, 2) if pairs == "all" else n_levels - 1
    limit = min(MOST_CONTRASTS, MOST_CELLS // len(parts.labels))
    _refuse_size(count * n_subgroups, limit, "contrasts")
    if pairs == "all":
        return [(later, earlier) for earlier, later in itertools.combinations(range(n_levels), 2)]
    if pairs == "adjacent":
        return [(k, k - 1) for k in range(1, n_levels)]
    return [(k, baseline) for k in range(n_levels) if k != baseline]


def _on_scale(parts: Parts, kind: str, mean: Average) -> Average:
    """That on which the contrast is a difference."""
    if kind == "difference":
        return mean
    values, rest = mean.values, 1 - mean.values if kind == "odds_ratio" else 1.0
    # What two rows leave open may cancel in their difference, but never in their ratio.
    is_open = rests_on_aliased(parts, mean)
    if np.any(((values < 0) | (rest < 0)) & ~is_open):
        warn("Some mean is negative or beyond its range, so its ratios are NaN.", DataWarning)
    draws = np.log(mean.draws / (1 - mean.draws * (kind == "odds_ratio")))
    scaled = mean.mapped(np.log(values / rest), 1 / (values * rest))
    return scaled._replace(on_aliased=is_open, draws=draws)


def _name(*keys: Any) -> Any:
    return keys[0] if len(keys) == 1 else keys


def _shown(level: Any) -> str:
    return f"{level:.10g}" if isinstance(level, float) else str(level)


def _index(parts: Parts, found: Sequence[Estimand], names: list[str]) -> pd.Index:
    import pandas as pd

    keys = [own.name for own in found]
    names = names if len(parts.distribution.outcomes) == 1 else [*names, "class"]
    if len(names) == 1:
        return pd.Index(keys, name=names[0])
    # With the levels in their own order, pandas sees the rows as sorted.
    codes, levels = zip(
        *(pd.Index(own).factorize() for own in zip(*keys, strict=True)), strict=True
    )
    return pd.MultiIndex(levels, codes, names=names)
