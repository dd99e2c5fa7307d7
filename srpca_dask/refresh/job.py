"""One run of the refresh, from the input files to a new current version."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

from srpca_dask import checks
from srpca_dask.estimator import SRPCA
from srpca_dask.ratings import Ratings
from srpca_dask.refresh import gates, inputs, validation
from srpca_dask.refresh import report as files
from srpca_dask.refresh.list_gates import Verdict, are_alike, check_lists
from srpca_dask.refresh.report import Report
from srpca_dask.stores.location import Location
from srpca_dask.stores.publishing import Published
from srpca_dask.version import __version__
from srpca_dask.writers.tables import write_table

logger = logging.getLogger(__name__)


class Policy(NamedTuple):
    max_shrink: float
    max_loss: float
    max_list_loss: float
    keep: int
    force: bool
    parts: bool
    """Whether the workers write the lists, as a folder of Parquet parts."""


class Outcome(NamedTuple):
    status: str
    """"published", "unchanged", "rolled_back" or "refused"."""
    reasons: list[str]
    report: Report
    """The current version's, or as much as a refused run had found out."""
    version: str | None = None
    """The version that is current after the run."""


def refresh(
    source: inputs.Input,
    versions: Published,
    params: dict[str, Any],
    listing: dict[str, Any],
    policy: Policy,
) -> Outcome:
    """Publish a new version, unless nothing has changed or a gate objects.

    `params` are arguments of `SRPCA`, and `listing` those of its ``recommend_all``.
    """
    checks.number("max_shrink", policy.max_shrink, 0)
    checks.number("max_loss", policy.max_loss, 0)
    checks.number("max_list_loss", policy.max_list_loss, 0)
    source.check_apart_from(versions.location)
    run = _Run(versions, params, listing, policy, inputs.settings_of(params, listing))
    with versions.lock():
        outcome = run.all_stages(source)
        if outcome.status != "refused":
            versions.prune(policy.keep)
        current = versions.current()
    return outcome._replace(version=current)


@dataclass
class _Run:
    versions: Published
    params: dict[str, Any]
    listing: dict[str, Any]
    policy: Policy
    settings: dict[str, Any]
    seconds: dict[str, float] = field(default_factory=dict)

    def all_stages(self, source: inputs.Input) -> Outcome:
        began, current = time.perf_counter(), self.versions.current()
        before = self._report_of(current)
        with self._stage("fingerprint"):
            fingerprint = source.fingerprint()
        if done := self._done_already(current, {"fingerprint": fingerprint}):
            return done
        with self._stage("read"):
            ratings = source.read()
            digests = inputs.digests(ratings)
        if done := self._done_already(current, digests):
            return done

        read = {
            "description": ratings.description,
            "feedback": ratings.feedback,
            "fingerprint": fingerprint,
            **digests,
        }
        counts = {name: getattr(ratings, name) for name in ("n_ratings", "n_users", "n_items")}
        report: Report = {
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "srpca_dask": __version__,
            "previous": current,
            "input": read,
            "settings": self.settings,
            "gates": {
                name: it for name, it in self.policy._asdict().items() if name.startswith("max_")
            },
            "counts": counts,
            "seconds": self.seconds,
        }
        objections = []
        if before is not None:
            last = before["counts"]["n_ratings"]
            objections = gates.check_count(ratings.n_ratings, last, self.policy.max_shrink)
        if objections and not self.policy.force:
            return Outcome("refused", objections, report)

        with self._stage("validate"):
            checked = self._validate(ratings, current, before, report)
        verdict = self._judge(report, before)
        objections, report["notes"] = objections + verdict.objections, verdict.notes
        if objections and not self.policy.force:
            return Outcome("refused", objections, report)
        report["overridden"] = objections

        with self._stage("latest"):
            report["metrics"]["latest"] = validation.score_latest(
                self.params, ratings, self.listing
            )
        with self._stage("fit"):
            model = validation.fit(self.params, ratings, checked)
            report["fits"]["model"] = _describe(model)
        with self.versions.stage() as staged:
            with self._stage("save"):
                checked.save(str(staged / files.VALIDATION_MODEL))
                model.save(str(staged / files.MODEL))
            with self._stage("lists"):
                lists = model.recommend_all(ratings, **self.listing)
                counts["n_recommendations"] = write_table(
                    lists, files.lists_path(staged, self.policy.parts)
                )
            self.seconds["total"] = round(time.perf_counter() - began, 3)
            files.write_report(staged, report)
            report = files.read_report(staged)  # as JSON holds it
            version = self.versions.publish(staged)
        logger.info("Version %s is now current.", version)
        return Outcome("published", objections, report)

    def _report_of(self, version: str | None) -> Report | None:
        try:
            return None if version is None else _read_report(self.versions.folder(version))
        except files.DamagedReportError:
            if self.policy.force:
                return None
            raise

    def _done_already(self, current: str | None, hashes: dict[str, Any]) -> Outcome | None:
        """Look for this input in the current version, and in those rolled back on the way to it."""
        if current is None or self.policy.force:
            return None
        names, folder = self.versions.names(), self.versions.folder(current)
        for name in names[names.index(current) :]:
            with suppress(files.DamagedReportError):
                report = files.read_report(self.versions.folder(name))
                # A report of format 1 has no hash of the times, which its lists did not use.
                same_input = all(report["input"].get(key, it) == it for key, it in hashes.items())
                if not same_input or inputs.settings_in(report) != self.settings:
                    continue
                same = f"The ratings and settings are those of version {name}"
                if name != current:
                    reason = f"{same}, which was rolled back. Pass --force to publish them again."
                    return Outcome("rolled_back", [reason], files.read_report(folder))
                if not files.is_whole(folder, self.policy.parts):
                    return None
                return Outcome("unchanged", [f"{same}."], report)
        return None

    def _validate(
        self, ratings: Ratings, current: str | None, before: Report | None, report: Report
    ) -> SRPCA:
        """Fit the validation model, and add its fit and its metrics to the report."""
        (train, held_out), params = validation.split(ratings), validation.params_for(self.params)
        cold: str | None = "there is no earlier version"
        if current is not None and before is not None:
            cold = validation.why_cold(before, self.settings, ratings.n_ratings)
            at_cold_start = before["fits"]["n_ratings_at_cold_start"]
            if not cold:
                try:
                    model = validation.fit_warm(params, train, self.versions.folder(current))
                except (ValueError, FileNotFoundError) as error:
                    cold = f"the warm start failed ({error})"
                else:
                    report["metrics"] = self._score(model, train, held_out)
                    if self._judge(report, before).objections:
                        cold = "the warm start scored badly"
        if cold:
            logger.info("Starting cold: %s.", cold)
            model, at_cold_start = validation.fit(params, train), ratings.n_ratings
            report["metrics"] = self._score(model, train, held_out)
        report["fits"] = {
            "start": "cold" if cold else "warm",
            "why_cold": cold,
            "n_ratings_at_cold_start": at_cold_start,
            "validation_model": _describe(model),
        }
        return model

    def _score(self, model: SRPCA, train: Ratings, held_out: Ratings) -> gates.Metrics:
        # A pair is held out whole, so no repeat could be a hit.
        ranking = validation.score_lists(model, train, held_out, self.listing | {"repeats": False})
        return validation.score_ratings(model, held_out) | {"ranking": ranking}

    def _judge(self, report: Report, before: Report | None) -> Verdict:
        """Ratings are judged by their errors, and counts by their lists."""
        now, feedback = report["metrics"], report["input"]["feedback"]
        if before is not None and before["input"].get("feedback", "ratings") != feedback:
            before = None
        if feedback == "ratings":
            last = None if before is None else before["metrics"]
            return Verdict(gates.check_quality(now, last, self.policy.max_loss), [])
        if self.settings["lists"]["by"] != "score":
            return Verdict([], ["The gates judge only lists that rank by score."])
        last = None
        if before is not None and are_alike(before["settings"]["lists"], self.settings["lists"]):
            last = before["metrics"]["ranking"]
        return check_lists(now["ranking"], last, self.policy.max_list_loss)

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds[name] = round(time.perf_counter() - began, 3)
        logger.info("Stage %s took %.1f s.", name, self.seconds[name])


def _read_report(version: Location) -> Report:
    report = files.read_report(version)
    return report | {"settings": inputs.settings_in(report)}


def _describe(model: SRPCA) -> dict[str, Any]:
    fit = {"rank": model.rank_, "iterations": model.n_iter_, "stopped": model.stopped_}
    return fit | {"lists": model.lists_}
