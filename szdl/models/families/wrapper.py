"""What a model that is made of other models says of itself: all that stays true of them."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from typing import Any

from szdl.data.cohort import Cohort
from szdl.models.base import Model, Needs


@dataclass(kw_only=True)
class Wrapper(Model):
    """``predict_under`` does not stay true, since a wrapper fits something of its own."""

    @property
    @abstractmethod
    def members(self) -> list[Model]:
        """Unfitted."""

    @property
    @abstractmethod
    def fitted_members(self) -> list[Model]: ...

    @property
    def targets(self) -> tuple[str, ...]:
        first, *others = self.members
        return tuple(kind for kind in first.targets if all(kind in model.targets for model in others))

    def require_target(self, kind: str) -> None:
        for model in self.members:
            model.require_target(kind)

    @property
    def balances_groups(self) -> bool:
        return all(model.balances_groups for model in self.members)

    @property
    def leak(self) -> str | None:
        return next((model.leak for model in self.members if model.leak), None)

    @property
    def caveats(self) -> list[str]:
        return list(dict.fromkeys(text for model in self.members for text in model.caveats))

    @property
    def frontends(self) -> list[Callable[..., Any]]:
        return [frontend for model in self.members for frontend in model.frontends]

    @property
    def ignores(self) -> tuple[str, ...]:
        first, *others = self.members
        return tuple(cause for cause in first.ignores if all(cause in model.ignores for model in others))

    @property
    def meets_sites(self) -> bool:
        return any(model.meets_sites for model in self.members)

    @property
    def trainer_arguments(self) -> dict[str, Any] | None:
        return next((own for model in self.members if (own := model.trainer_arguments) is not None), None)

    def needs(self, sfreq: float) -> Needs:
        return Needs(*map(max, zip(*(astuple(model.needs(sfreq)) for model in self.members), strict=True)))

    def check(self) -> None:
        for model in self.members:
            model.check()

    def prepare(self, cohort: Cohort) -> None:
        for model in self.members:
            model.prepare(cohort)

    def meet_site(self, cohorts: Sequence[Cohort]) -> None:
        for model in self.fitted_members:
            model.meet_site(cohorts)

    def join_site(self, name: str) -> None:
        for model in self.fitted_members:
            model.join_site(name)


class WrapperOfOne(Wrapper):
    """Its ``fit`` leaves a fitted copy of ``model`` in ``fitted``."""

    model: Model
    fitted: Model

    @property
    def members(self) -> list[Model]:
        return [self.model]

    @property
    def fitted_members(self) -> list[Model]:
        return [self.fitted]

    def imager(self, cohort: Cohort) -> Any:
        return self.model.imager(cohort)
