"""A fit's parts as a record without training rows, and a checked record as parts."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from glmfast.design.arrays import ArrayEncoding
from glmfast.design.inputs import Encoding
from glmfast.distributions.base import Distribution
from glmfast.distributions.family import FamilyDistribution
from glmfast.distributions.joint import JointDistribution
from glmfast.distributions.linear_predictor import LinearPredictor
from glmfast.errors import InputError, Note
from glmfast.families import records as family_records
from glmfast.plain import from_plain, to_plain
from glmfast.records import files, schema
from glmfast.records.agreement import array_width, check_equation, check_estimates, check_names
from glmfast.records.checks import Damage, Section, require
from glmfast.results import smooth_terms
from glmfast.results.abilities import Kind, Trait
from glmfast.results.covariance import Covariance, DenseCovariance, DiagonalOnly
from glmfast.results.estimates import Estimates
from glmfast.results.estimator import Estimator
from glmfast.results.facts import Facts
from glmfast.results.level_effects import AbsorbedEffects
from glmfast.results.parts import Parts
from glmfast.results.posterior import Posterior
from glmfast.results.random_effects import RandomEffects
from glmfast.solver.basis import Basis
from glmfast.solver.rank import NullSpace

Record = Mapping[str, Any]


def save(parts: Parts, path: str | os.PathLike[str]) -> None:
    layout = _layout(parts.kind, type(parts.distribution))
    record = _record(parts, layout)
    try:
        layout(record, "")
    except Damage as error:
        raise InputError(
            f"the model cannot be saved, as gf.load would refuse it: {error}."
        ) from None
    files.write(path, parts.kind.name, record)


def load(
    path: str | os.PathLike[str],
    functions: Mapping[str, Any],
    kinds: Mapping[str, tuple[Kind, type[Distribution]]],
) -> Parts:
    try:
        name, record, changed = files.read(path)
        if name not in kinds:
            require(not changed, f"its kind of model is {name!r}")
            raise InputError(
                f"{os.fspath(path)!r} holds a kind of model, {name!r}, that needs a newer glmfast."
            )
        parts = _parts(*kinds[name], record, functions)
        # The checksum comes last, as it cannot say where the damage is.
        require(not changed, "its checksum shows that it was changed after saving")
        return parts
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, ArithmeticError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{os.fspath(path)!r} is damaged: {cause}. Restore the file, or save the model again."
        ) from error


def _layout(kind: Kind, distribution: type[Distribution]) -> Section:
    if issubclass(distribution, JointDistribution):
        return schema.joint(len(distribution.prefixes), distribution.form_schema)
    if Trait.ABSORBED in kind.traits:
        return schema.ABSORBED
    if Trait.RANDOM in kind.traits:
        return schema.ADDITIVE_MIXED if Trait.SMOOTHS in kind.traits else schema.MIXED
    if Trait.SMOOTHS in kind.traits:
        return schema.ADDITIVE
    if Trait.POSTERIOR in kind.traits:
        return schema.BAYESIAN
    others = {"gee": schema.GEE, "robust": schema.ROBUST, "penalized": schema.PENALIZED}
    return others.get(kind.name, schema.GLM)


def _facts_layout(layout: Section) -> Section:
    """Without the keys that hold no field of `Facts` as it is."""
    section = layout.entries["facts"].check
    assert isinstance(section, Section)
    return section.without("notes", "names", "form", "llf")


def _record(parts: Parts, layout: Section) -> dict[str, Any]:
    distribution, estimates = parts.distribution, parts.estimates
    encodings = [_encoding_record(predictor.encoding) for predictor in parts.predictors]
    facts = _facts_layout(layout).write(parts.facts)
    facts["notes"] = to_plain(tuple(note.text for note in parts.facts.notes))
    record: dict[str, Any]
    if isinstance(distribution, JointDistribution):
        named = {
            "names": tuple(parts.labels),
            "form": distribution.form,
            "llf": parts.estimator.llf,
        }
        facts |= {key: to_plain(value) for key, value in named.items()}
        record = {"encodings": encodings, "facts": facts}
    else:
        family = family_records.to_record(parts.family.family)
        record = {"family": family, "encoding": encodings[0], "facts": facts}
    if not isinstance(estimates.covariance, DenseCovariance):
        errors = to_plain(estimates.covariance.errors())
        return record | {"coefficients": to_plain(estimates.coefficients), "errors": errors}
    if parts.effects is not None:
        record["effects"] = parts.effects.to_record()
    if parts.random is not None:
        record["random"] = parts.random.to_record()
    if estimates.posterior is not None:
        record["posterior"] = estimates.posterior.to_record()
    if parts.smooths:
        record["smooths"] = smooth_terms.to_record(parts.smooths)
    record["totals"] = _totals_record(parts)
    record["estimates"] = {
        "coefficients": to_plain(estimates.coefficients),
        "df": to_plain(estimates.df),
        "basis": schema.BASIS.write(estimates.covariance.basis),
        "aliased": schema.NULL_SPACE.write(estimates.aliased),
        "separated": schema.NULL_SPACE.write(estimates.separated),
        "covariance": to_plain(estimates.covariance.working),
        "vanished": to_plain(estimates.covariance.vanished),
    }
    if (unseen := estimates.covariance.unseen) is not None:
        record["estimates"]["unseen"] = to_plain(unseen)
    return record


def _totals_record(parts: Parts) -> dict[str, Any]:
    """What a fit computes from its rows on first use."""
    estimator, record = parts.estimator, {}
    if parts.has(Trait.FAMILY):
        totals = {
            "null_deviance": estimator.null_deviance,
            "llf": estimator.llf,
            "llnull": math.nan,
        }
        record = {name: to_plain(value) for name, value in totals.items()}
    with suppress(InputError, OSError):  # these need the rows, whose source may be gone by now
        record["llnull"] = to_plain(estimator.llnull)
        if (maxima := estimator.maxima) is not None:
            record["maxima"] = {"fit": to_plain(maxima[0]), "null": to_plain(maxima[1])}
    return record


def without_data(parts: Parts) -> Parts:
    """As a loaded model has them."""
    if not parts.has(Trait.INTERVALS):
        return parts.without_rows()
    totals = _totals({"totals": _totals_record(parts), "facts": {"llf": parts.estimator.llf}})
    return replace(parts, estimator=Estimator(totals), training=None)


def _parts(
    kind: Kind, distribution_type: type[Distribution], record: Record, functions: Record
) -> Parts:
    layout = _layout(kind, distribution_type)
    layout(record, "")
    saved = record["encodings"] if "encodings" in record else [record["encoding"]]
    encodings = [_encoding(item, functions) for item in saved]
    widths = [_width(item, encoding) for item, encoding in zip(saved, encodings, strict=True)]
    groupings = [own for encoding in encodings for own in getattr(encoding, "groupings", ())]
    require(bool(groupings) == ("effects" in record), "its effects do not fit its formula")
    terms = [own for encoding in encodings for own in getattr(encoding, "random", ())]
    require(bool(terms) == ("random" in record), "its effects do not fit its formula")
    require(all(widths) or groupings or terms, "it has no columns")
    random = RandomEffects.from_record(record["random"], terms) if terms else None
    effects = AbsorbedEffects.from_record(record["effects"], groupings) if groupings else None
    totals = _totals(record)
    distribution: Distribution
    if issubclass(distribution_type, JointDistribution):
        joint = distribution_type.from_form(from_plain(record["facts"]["form"]))
        check_estimates(record, size := joint.n_parameters(widths))
        labels: Sequence[Any] = from_plain(record["facts"]["names"])
        check_names(labels, joint.names(encodings))
        facts, estimates = _facts(layout, record), _estimates(record)
        distribution = joint.with_own(estimates.coefficients[size - len(joint.own_names) :])
        predictors = joint.predictors(encodings)
    else:
        check_estimates(record, widths[0], sum(map(len, groupings)))
        facts, estimates = _facts(layout, record), _estimates(record)
        check_equation(facts)
        family = family_records.from_record(record["family"], functions)
        shape_error = facts.shape_se if facts.shape_estimated else None
        distribution = FamilyDistribution(family, facts.scale, shape_error)
        labels, predictors = encodings[0].column_names, (LinearPredictor.of_all(encodings[0]),)
    estimator = Estimator(totals)
    curves = [curve for encoding in encodings for curve in smooth_terms.curves_of(encoding)]
    smooths = smooth_terms.from_record(record.get("smooths", []), curves)
    return Parts(
        kind,
        labels,
        predictors,
        distribution,
        estimates,
        facts,
        estimator,
        None,
        effects,
        random,
        smooths,
    )


def _totals(record: Record) -> dict[str, Any]:
    saved = dict(record.get("totals", {}))
    if "llf" in record["facts"]:
        saved["llf"] = record["facts"]["llf"]
    maxima = saved.pop("maxima", None)
    totals: dict[str, Any] = {name: float(from_plain(value)) for name, value in saved.items()}
    if maxima:
        totals["maxima"] = float(from_plain(maxima["fit"])), float(from_plain(maxima["null"]))
    return totals


def _facts(layout: Section, record: Record) -> Facts:
    """Format 1 lacks some of them for some kinds, and they follow from the others."""
    fields: dict[str, Any] = _facts_layout(layout).read(dict, record["facts"])
    fields["notes"] = tuple(map(Note, from_plain(record["facts"]["notes"])))
    fields.setdefault("n_observations", fields["n_rows"])
    if "rank" not in fields:
        fields["rank"] = sum(map(bool, record["coefficients"]["floats"]))
    facts = Facts(**{"df_tests": math.nan, **fields})
    if "df_tests" in fields:
        return facts
    clusters = facts.n_clusters
    return facts._replace(df_tests=facts.df_resid if clusters is None else clusters - 1)


def _estimates(record: Record) -> Estimates:
    if "estimates" not in record:
        coefficients, errors = from_plain(record["coefficients"]), from_plain(record["errors"])
        nothing = NullSpace.empty(len(coefficients))
        known = Covariance() if errors is None else DiagonalOnly(errors)
        return Estimates(coefficients, known, nothing, nothing)
    saved = record["estimates"]
    covariance = DenseCovariance(
        schema.BASIS.read(Basis, saved["basis"]),
        from_plain(saved["covariance"]),
        from_plain(saved.get("vanished", {"integers": []})),
        from_plain(saved.get("unseen")),
    )
    return Estimates(
        from_plain(saved["coefficients"]),
        covariance,
        schema.NULL_SPACE.read(NullSpace, saved["aliased"]),
        schema.NULL_SPACE.read(NullSpace, saved["separated"]),
        from_plain(saved["df"]),
        Posterior.from_record(record["posterior"], covariance.basis.n_columns)
        if "posterior" in record
        else None,
    )


def _encoding_record(encoding: Any) -> dict[str, Any]:
    if not isinstance(encoding, ArrayEncoding):
        from glmfast.formulas.records import to_record

        return to_record(encoding)
    try:
        return schema.ARRAY_ENCODING.write(encoding)
    except TypeError as error:
        raise InputError(f"the model cannot be saved: of its columns' names, {error}.") from None


def _encoding(record: Record, functions: Record) -> Encoding:
    if "formula" not in record:
        return schema.ARRAY_ENCODING.read(ArrayEncoding, record)
    from glmfast.formulas.records import from_record

    return from_record(record, functions)


def _width(record: Record, encoding: Any) -> int:
    """Counted without naming the columns, of which a damaged interaction could have billions."""
    return sum(encoding.layout.widths.values()) if "formula" in record else array_width(record)
